"""Making a cloud of a user's points, and saying what was found in them."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from manifold_eikonal._core import (
    AccuracyWarning,
    Array,
    DataWarning,
    InputError,
    exact_derivatives,
    warn,
)
from manifold_eikonal.geometry import whole_number
from manifold_eikonal.spaces.clouds._cloud import MOST_COLUMNS, NEAR, gaps_to_support
from manifold_eikonal.spaces.clouds._globe import Globe
from manifold_eikonal.spaces.clouds._manifold import PointCloud
from manifold_eikonal.spaces.clouds.fitting import (
    FitOptions,
    Stability,
    Subspace,
    estimated_noise,
    even_sample,
    fitted_support,
    layer_gap,
    signal_subspace,
    stability_of,
    support_of,
)
from manifold_eikonal.spaces.clouds.supports import Sheet, parts_of

_MOST_FITTED = 400_000
_MOST_FITTED_ENTRIES = 5 * 10**7
# A warning is due beyond this share of unstable pairs, or on patches this disagreement.
_UNSTABLE_SHARE = 0.02
_UNSTABLE_PATCHES = 0.02


class Rows(NamedTuple):
    """`points` `(n, columns)`, with any `names` of columns, `labels` of rows, and `crs` as WKT.

    Any `unit` `(columns, columns)` turns a step into metres on the ground; where none would, a
    `globe` holds the arguments of `Globe`. `extras` are what else
    the file had, as tensors and plain values, for a result in its format.
    """

    points: Array
    names: list[str] | None = None
    labels: list[str] | None = None
    crs: str | None = None
    unit: Array | None = None
    extras: Mapping[str, Any] | None = None
    coordinate_units: list[str] | None = None
    globe: dict[str, Any] | None = None


def check_cloud_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or not 1 <= shape[1] <= MOST_COLUMNS:
        raise InputError(
            f"{name} has shape {shape}. Give a row for each point, with 1 to "
            f"{MOST_COLUMNS:,} columns; flatten images, and reduce wider tables by PCA."
        )


def _distinct_rows(points: Array, name: str) -> Array:
    """The first of each group of equal, finite points, in an order that suits any sample."""
    rows = np.flatnonzero(np.isfinite(points).all(1))
    random = np.random.default_rng(0)
    if len(rows):
        # Points that agree to rounding along two random directions are one.
        keys = (points[rows] - points[rows[0]].astype(np.float64)) @ random.normal(
            size=(points.shape[1], 2)
        )
        keys = np.rint(
            keys / (1e-7 * np.median(np.abs(keys), 0) + 1e-12 * np.abs(keys).max() + 1e-300)
        )
        rows = rows[np.unique(keys @ [1, 1j], return_index=True)[1]]
    if len(rows) < 3:
        raise InputError(
            f"{name} holds {len(rows)} different points without NaN, and a cloud needs at least 3. "
            "Fill in or leave out any column that is missing in most rows."
        )
    return random.permutation(rows)


def _checked_options(columns: int, dim: Any, noise: Any, bridge: Any) -> None:
    if dim is not None:
        whole_number(dim, "dim", least=1, most=columns)
    if noise is not None and not (isinstance(noise, Real) and 0 <= float(noise) < math.inf):
        raise InputError(f"noise must be a standard deviation of at least 0, not {noise!r}.")
    if not isinstance(bridge, bool | np.bool_):
        raise InputError(f"bridge must be True or False, not {bridge!r}.")


def _say_what_was_found(name: str, facts: dict[str, Any], chosen: bool, bridge: bool) -> None:
    if facts["missing"]:
        warn(f"{name}: left out {facts['missing']:,} rows with NaN or inf.", DataWarning)
    if facts["outliers"]:
        warn(
            f"{name}: {facts['outliers']:,} outliers are left out of the surface. Each stands for "
            "the point of it that is nearest.",
            DataWarning,
        )
    if facts["ground"] == "chords":
        warn(
            f"{name} lies near no smooth surface that its points resolve (it looks "
            f"{facts['dimension']}-dimensional), so distances run along the chords between "
            "neighbours, as Isomap's do. They rank pairs, but are no exact lengths.",
            DataWarning,
        )
    if (
        facts["ground"] == "patches"
        and facts["dimension"] == facts["signal_directions"] > 2
        and not chosen
    ):
        warn(
            f"{name} shows no surface, so it is taken as a solid in {facts['dimension']} "
            "dimensions, within which paths run straight. If it is a noisy surface, give dim=.",
            DataWarning,
        )
    if facts["parts"] > 1 and not bridge:
        advice = "To join them by their shortest gaps, set bridge=True."
        if facts["dimension"] == 1 and facts["signal_directions"] in (2, 3) and not chosen:
            advice = (
                "If they are the lines in which a surface was scanned, give dim=2. If they are "
                "pieces of one curve, bridge=True joins them by their shortest gaps."
            )
        warn(
            f"{name} has {facts['parts']} separate parts, which are inf apart. {advice}",
            DataWarning,
        )


def _warn_if_unstable(name: str, stability: Stability | None, rows: Array, most: float) -> None:
    if stability and (stability.unstable > _UNSTABLE_SHARE or stability.disagreement > most):
        first, second = rows[list(stability.worst)]
        warn(
            f"{name}: the distances are unstable. Between two random halves of the points they "
            f"move by {stability.disagreement:.0%}, and {stability.unstable:.1%} of the pairs by "
            f"over half, most of all rows {first} and {second}. That is the sign of a short "
            "circuit, a gap, or detail too fine for the points. Give more points, fewer noisy "
            "columns, or dim= and noise=.",
            AccuracyWarning,
        )


def _tensors(arrays: dict[str, Array]) -> dict[str, torch.Tensor]:
    return {
        name: torch.from_numpy(np.ascontiguousarray(part))
        for name, part in arrays.items()
        if part is not None
    }


def _reduced(points: Array, rows: Array, noise: float | None) -> tuple[Subspace, Array, float]:
    """The subspace, the `rows` in it, and the noise in the directions that it leaves out."""
    x = points[rows[: min(_MOST_FITTED, _MOST_FITTED_ENTRIES // points.shape[1])]].astype(
        np.float64
    )
    subspace, left_out = signal_subspace(x, noise != 0)
    return subspace, subspace.reduced(x), left_out


@exact_derivatives
@torch.no_grad()
def new_cloud(
    given: Rows, name: str, dim: int | None, noise: float | None, bridge: bool
) -> PointCloud:
    """`name` is what messages call the points."""
    check_cloud_shape(given.points.shape, name)
    points = given.points if given.globe is None else Globe(**given.globe).places_of(given.points)
    on_ground = points if given.unit is None else points @ given.unit.T
    rows = _distinct_rows(on_ground, name)
    _checked_options(given.points.shape[1], dim, noise, bridge)
    subspace, y, left_out = _reduced(on_ground, rows, noise)
    if given.unit is not None:
        subspace = Subspace(
            np.linalg.solve(given.unit, subspace.centre), subspace.basis, given.unit
        )
    even, shape = even_sample(y, dim and int(dim))
    if noise is None:
        noise = left_out or (estimated_noise(even, shape) if shape.neighbours else 0.0)
    options = FitOptions(shape, float(noise), bool(bridge), in_lines=len(even) < len(y))
    arrays = fitted_support(even, options)
    support, finite = support_of(**arrays), np.flatnonzero(np.isfinite(points).all(1))
    gaps, radii = gaps_to_support(points[finite], subspace, support)
    # New points have more in the directions that were left out than those which chose them.
    blur = 3 * float(np.quantile(gaps, 0.8))
    outliers = finite[gaps > np.hypot(NEAR * radii, blur)]
    parts = parts_of(len(support.nodes), arrays["pairs"])
    stability = stability_of(y, options, support, parts)
    facts = {
        "points": len(points),
        "columns": given.points.shape[1],
        **({"coordinate_units": given.coordinate_units} if given.coordinate_units else {}),
        "distance_unit": "metres on the ground"
        if given.globe or given.unit is not None
        else "that of the columns",
        "signal_directions": y.shape[1],
        "dimension": shape.dimension,
        "noise": float(f"{noise:.3g}"),
        "ground": "patches" if shape.neighbours else "chords",
        **({"scanned_in_lines": True} if options.in_lines else {}),
        "nodes": len(support.nodes),
        "parts": int(parts.max()) + 1,
        "duplicates": len(finite) - len(rows),
        "missing": len(points) - len(finite),
        "outliers": len(outliers),
        "halves_disagreement": stability and float(f"{stability.disagreement:.3g}"),
        "halves_unstable_pairs": stability and float(f"{stability.unstable:.3g}"),
    }
    _say_what_was_found(name, facts, dim is not None, bool(bridge))
    _warn_if_unstable(name, stability, rows, _UNSTABLE_PATCHES if shape.neighbours else math.inf)
    if isinstance(support, Sheet) and (gap := layer_gap(even, support)):
        warn(
            f"{name} looks like two sheets about {gap:.2g} apart, too close for their points to "
            "tell, so paths cross between them. Give more points, or each sheet alone.",
            DataWarning,
        )
    exact = np.array_equal(given.points.astype(np.float32), given.points, equal_nan=True)
    return PointCloud(
        points=torch.tensor(given.points, dtype=torch.float32 if exact else torch.float64),
        subspace=_tensors(subspace._asdict()),
        ground=_tensors(arrays),
        blur=blur,
        outliers=torch.from_numpy(outliers),
        facts=facts,
        names=given.names,
        labels=given.labels,
        crs=given.crs,
        extras=given.extras,
        globe=given.globe,
    )
