"""A manifold from the functions that a user gives, each as Python or as formulas."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import torch
from torch import Tensor

from manifold_eikonal._core import in_plain_mode
from manifold_eikonal.geometry import (
    AmbientDomain,
    Constraints,
    Domain,
    Manifold,
    SmoothGeometry,
    Space,
)
from manifold_eikonal.spaces.charts._chart import chart_space
from manifold_eikonal.spaces.charts._evening import evened, found_axis_maps
from manifold_eikonal.spaces.charts._faults import check_regular, found_seams, search_for_faults
from manifold_eikonal.spaces.charts._formula import Formulas, is_list, named_domain
from manifold_eikonal.spaces.charts.code import Role, UserFunction, Weights
from manifold_eikonal.spaces.charts.directed import FinslerGeometry
from manifold_eikonal.spaces.charts.implicit import ConstrainedGeometry, implicit_space


def _function(given: Any, role: Role, names: list[str], trainable: bool) -> Formulas | UserFunction:
    is_formula = isinstance(given, str) or is_list(given)
    return Formulas(given, names, role) if is_formula else UserFunction(given, role, trainable)


def _check_code(functions: dict[Role, Any], domain: Domain) -> None:
    x = domain.spread(domain.dim + 9)
    if isinstance(cost := functions.get("cost"), UserFunction):
        cost.check(torch.cat([x, x.flip(0) - domain.centre], 1))
    for role in ("inside", "constraint", "immersion", "metric"):
        if isinstance(function := functions.get(role), UserFunction):
            function.check(x)
        if role == "inside" and function is not None:
            # The others need not hold outside.
            x = ConstrainedGeometry(Constraints(domain, inside=function)).samples(len(x))


def _space(
    functions: dict[Role, Any], domain: Domain, dimension: int | None, reverse: bool
) -> Space:
    immersion, metric = functions.get("immersion"), functions.get("metric")
    is_cropped = not domain.has_extent
    if "cost" in functions:
        cost = FinslerGeometry(domain, functions["cost"], reverse)
        return chart_space(domain, geometry=cost, is_cropped=is_cropped)
    if "constraint" not in functions and "inside" not in functions:
        return chart_space(domain, immersion=immersion, metric=metric, is_cropped=is_cropped)
    constraints = Constraints(domain, functions.get("constraint"), functions.get("inside"))
    geometry = ConstrainedGeometry(constraints, immersion, metric, dimension)
    return implicit_space(geometry, is_cropped=is_cropped)


def _arguments(functions: dict[Role, Any], names: list[str], domain: Domain) -> dict[str, Any]:
    """Those of `own_manifold`. They are plain values if all the functions are formulas."""

    def named(box: Tensor) -> dict[str, Any]:
        return dict(zip(names, box.tolist(), strict=True))

    return {
        "bounds": named(domain.bounds),
        "extent": named(domain.extent) if domain.has_extent else None,
        "periodic": list(domain.periodic),
        **{role: function.given for role, function in functions.items()},
    }


def _assembled(functions: dict[Role, Any], domain: Domain, arguments: dict[str, Any]) -> Space:
    """The space with its stored form, and with the weights of those functions that may change."""
    space = _space(functions, domain, arguments.get("dimension"), arguments.get("reverse", False))
    space = evened(space, arguments.get("axis_maps", ()))
    if "constraint" in functions:
        arguments = {**arguments, "dimension": space.geometry.intrinsic_dim}
    if all(isinstance(function, Formulas) for function in functions.values()):
        space = replace(space, spec={"kind": "formula", **arguments})
    else:
        space = replace(space, code=arguments)
    if space.geometry.directed:
        turned = {**arguments, "reverse": not arguments.get("reverse")}
        space = replace(space, reversed=partial(_assembled, functions, domain, turned))
    live = [f for f in functions.values() if isinstance(f, UserFunction) and not f.is_frozen]
    if not live:
        return space
    weights = Weights(space.geometry, live, arguments.get("trainable", False))
    return replace(space, parameters=weights, remade=partial(_remade, functions, domain, arguments))


def _remade(before: dict[Role, Any], domain: Domain, arguments: dict[str, Any]) -> Space:
    """The space as its functions are now. The slow searches for faults are not made again."""
    trainable = arguments.get("trainable", False)
    functions = {
        role: f
        if isinstance(f, Formulas) or f.is_frozen
        else UserFunction(f.given, role, trainable)
        for role, f in before.items()
    }
    _check_code(functions, domain)
    space = _assembled(functions, domain, arguments)
    space.geometry.check()
    return space


def own_manifold(bounds: Any, periodic: Any = None, extent: Any = None, **options: Any) -> Manifold:
    """As `_made`, also within a transform of `torch.func`."""
    return in_plain_mode(partial(_made, bounds, periodic, extent, **options))


def _made(
    bounds: Any,
    periodic: Any,
    extent: Any,
    *,
    is_stored: bool = False,
    dimension: int | None = None,
    trainable: bool = False,
    reverse: bool = False,
    seams: Sequence[int] = (),
    axis_maps: Sequence[Any] = (),
    **given: Any,
) -> Manifold:
    """`given` has a function, formulas or None for each `Role`.

    What `is_stored` was checked when it was made. Its code is not called: that may belong to an
    object which is still being unpickled. So a level set comes with its `dimension`, and a chart
    with its `axis_maps` and with those periodic axes that were found as `seams`.
    """
    is_level_set = given.get("constraint") is not None
    names, domain = named_domain(
        bounds,
        () if periodic is None else periodic,
        extent,
        AmbientDomain if is_level_set else Domain,
    )
    roles: list[Role] = [role for role in get_args(Role) if given.get(role) is not None]
    functions = {role: _function(given[role], role, names, trainable) for role in roles}
    if not is_stored:
        _check_code(functions, domain)
        if periodic is None and "immersion" in functions:
            seams = found_seams(functions["immersion"], functions.get("inside"), domain, names)
            domain = Domain(domain.bounds, seams, domain.extent if domain.has_extent else None)
        if roles in (["immersion"], ["metric"]):
            plain = SmoothGeometry(domain, functions.get("immersion"), functions.get("metric"))
            axis_maps = found_axis_maps(plain)
    options = {"dimension": dimension, "trainable": trainable, "reverse": reverse}
    found: dict[str, Any] = {"seams": list(seams), "axis_maps": list(axis_maps)}
    given_options = {name: value for name, value in (options | found).items() if value}
    space = _assembled(functions, domain, _arguments(functions, names, domain) | given_options)
    if is_level_set and not is_stored:
        assert isinstance(space.geometry, ConstrainedGeometry)
        check_regular(space.geometry)
    name = "Finsler" if "cost" in roles else "Formula" if space.spec else roles[0].capitalize()
    name = "Level set" if is_level_set else name
    manifold = Manifold(name, space, check=not is_stored, names=names)
    if not (is_stored or manifold.directed):
        search_for_faults(space)
    return manifold
