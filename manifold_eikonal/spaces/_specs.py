"""Storing a manifold as plain values, and rebuilding it without running anything they name.

A spec holds a `kind` and the arguments that make it. Files keep it under the key "recipe".
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import Manifold, show_box, show_point, space_of, with_space
from manifold_eikonal.spaces.charts import (
    Euclidean,
    GaussianMixture,
    Hyperbolic,
    Hypersphere,
    Peaks,
    Rotations,
    Sphere,
    Torus,
    density,
    own_manifold,
)
from manifold_eikonal.spaces.clouds import PointCloud
from manifold_eikonal.spaces.grids import (
    cost_model,
    image_model,
    speed_model,
    tensor_model,
    terrain,
    walking_model,
    wind_model,
)
from manifold_eikonal.spaces.maps import occupancy
from manifold_eikonal.spaces.matrices import SPD, Grassmann, Stiefel
from manifold_eikonal.spaces.meshes import Mesh
from manifold_eikonal.spaces.products import product

_KINDS: dict[str, Callable[..., Manifold]] = {
    "euclidean": Euclidean,
    "hypersphere": Hypersphere,
    "hyperbolic": Hyperbolic,
    "peaks": Peaks,
    "gaussian_mixture": GaussianMixture,
    "torus": Torus,
    "formula": partial(own_manifold, is_stored=True),
    "sphere": Sphere,
    "rotations": Rotations,
    "spd": SPD,
    "stiefel": Stiefel,
    "grassmann": Grassmann,
    "product": lambda factors, weights: product(*map(from_spec, factors), weights=weights),
    "density": density,
    "heights": terrain,
    "image": image_model,
    "speeds": speed_model,
    "costs": cost_model,
    "tensors": tensor_model,
    "wind": wind_model,
    "walking": walking_model,
    "occupancy": occupancy,
    "mesh": Mesh,
    "points": PointCloud,
}
_PROBES = 32


def _metric_at(manifold: Manifold, probes: Tensor) -> Tensor:
    """Of a wide table, whose metric is the identity, a corner is enough."""
    if space_of(manifold).tags.has_unit_metric:
        return space_of(manifold).geometry.metric(probes)[:, :3, :3]
    if manifold.directed:
        metric, drift = space_of(manifold).geometry.metric_and_drift(probes)
        # Times a length, so that it has the metric's unit.
        return torch.cat([metric, (drift * metric.diagonal(0, 1, 2).sqrt())[:, None]], 1)
    return manifold.metric(probes)


def _constraints_of(manifold: Manifold) -> Tensor | None:
    constraints = space_of(manifold).geometry.constraints
    return None if constraints is None else constraints.values(constraints.domain.spread(_PROBES))


def _own_arguments(manifold: Manifold) -> dict[str, Any]:
    """Those of `own_manifold`, if that made it."""
    spec, code = space_of(manifold).spec or {}, space_of(manifold).code or {}
    return {k: v for k, v in spec.items() if k != "kind"} if spec.get("kind") == "formula" else code


def _with_stored_axes(manifold: Manifold, description: dict[str, Any]) -> Manifold:
    """A model keeps the seams and the coordinates that it was trained with."""
    own = _own_arguments(manifold)
    stored = {"axis_maps": description["axis_maps"]} if own else {}
    if own.get("seams"):
        stored["periodic"] = description["periodic"]
    if all(own.get(name, []) == value for name, value in stored.items()):
        return manifold
    return with_space(manifold, space_of(own_manifold(**own | stored, is_stored=True)))


def describe(manifold: Manifold) -> dict[str, Any]:
    """The manifold's spec, if it has one, and values by which to recognise it."""
    probes = space_of(manifold).points.spread(_PROBES)
    with torch.no_grad():
        return {
            "name": manifold.name,
            "recipe": space_of(manifold).spec,
            "bounds": manifold.bounds,
            "extent": manifold.extent,
            "periodic": list(manifold.periodic),
            "axis_maps": _own_arguments(manifold).get("axis_maps", []),
            "facts": manifold.facts,
            "probes": probes,
            "constraints": _constraints_of(manifold),
            "metric": _metric_at(manifold, probes).contiguous().clone(),
            "immersion": manifold.immerse(probes).clone() if manifold.has_immersion else None,
        }


def shown_facts(facts: dict[str, Any]) -> dict[str, str]:
    """Facts about a manifold, as people read them."""

    def shown(name: str, value: Any) -> str:
        if name in ("filled", "blocked"):
            return f"{100 * value:.3g}%"
        mark = " x " if name in ("nodes", "cells") else ", "
        return mark.join(map(str, value)) if isinstance(value, list) else str(value)

    return {name: shown(name, value) for name, value in facts.items()}


def from_spec(spec: dict[str, Any]) -> Manifold:
    arguments = dict(spec)
    kind = arguments.pop("kind")
    if kind not in _KINDS:
        raise InputError(f"The file holds an unknown kind of manifold, {kind!r}.")
    return _KINDS[kind](**arguments)


def rebuild(description: dict[str, Any], manifold: Manifold | None = None) -> Manifold:
    """The described manifold. One passed in must match the description."""
    if manifold is None:
        if description["recipe"] is None:
            raise InputError(
                "This manifold was written as Python code, which a file never holds. Pass it "
                "again: manifold=m in Python, --manifold module:function for a query, or the "
                "same manifold= override to resume."
            )
        manifold = from_spec(description["recipe"])
    manifold = _with_stored_axes(manifold, description)
    difference = _difference(description, manifold)
    if difference:
        raise InputError(f"This is not the manifold that the model was trained on: {difference}.")
    return manifold


def _are_alike(stored: Tensor | None, given: Tensor | None) -> bool:
    if stored is None or given is None:
        return stored is given
    size = 1e-4 * float(stored.nan_to_num(0, 0, 0).abs().median())
    return stored.shape == given.shape and stored.allclose(given, 1e-4, size, equal_nan=True)


def _difference(description: dict[str, Any], manifold: Manifold) -> str | None:
    for name, box in (("bounds", manifold.bounds), ("extent", manifold.extent)):
        stored = description[name]
        if stored.shape != box.shape or ((stored - box).abs() > 1e-6 * box.diff()).any():
            return f"that one has {name} {show_box(stored)}"
    if list(manifold.periodic) != description["periodic"]:
        return f"that one has periodic axes {description['periodic']}"
    if manifold.has_immersion != (description["immersion"] is not None):
        return "one is given by an immersion and the other by a metric"
    if not _are_alike(description["constraints"], _constraints_of(manifold)):
        return "its constraint or its inside differs"
    probes = description["probes"]
    checks: dict[str, Callable[[Tensor], Tensor]] = {
        "metric": partial(_metric_at, manifold),
        "immersion": manifold.immerse,
    }
    for name in ("metric", "immersion")[: 1 + manifold.has_immersion]:
        stored, given = description[name].flatten(1), checks[name](probes).flatten(1)
        if stored.shape != given.shape:
            return f"its {name} has another size"
        size = stored.abs().amax(1) if name == "metric" else stored.std(0).max()
        wrong = (stored - given).abs().amax(1) > 1e-4 * size
        if wrong.any():
            return f"its {name} differs at {show_point(probes[wrong][0])}"
    return None
