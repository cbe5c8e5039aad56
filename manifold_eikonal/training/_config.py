"""The `_target_`s of those manifolds' configs that name a function, or need no file."""

from collections.abc import Callable
from typing import Any

from hydra.utils import get_object

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import Manifold
from manifold_eikonal.io import (
    from_heights,
    from_walking,
)
from manifold_eikonal.spaces import from_constraint, from_finsler, from_immersion, from_metric


def terrain_from_config(path: str | None, **options: Any) -> Manifold:
    """With no path, 128 x 128 heights in metres of the Jacksboro fault, a matplotlib sample."""
    if path is not None:
        return from_heights(str(path), **options)
    given = [name for name, value in options.items() if value is not None]
    if given:
        raise InputError(f"manifold.{given[0]} applies to a file: add manifold.path=<file>.")
    # Imported late, as no other config needs it.
    from matplotlib.cbook import get_sample_data

    sample: Any = get_sample_data("jacksboro_fault_dem.npz")
    with sample:
        return from_heights(sample["elevation"][150:278, 100:228], (92.5, 74.4))


def walking_from_config(path: str, model: Any = "tobler", **options: Any) -> Manifold:
    return from_walking(str(path), model=model if model == "r.walk" else _given(model), **options)


def finsler_from_config(cost: Any, **options: Any) -> Manifold:
    return from_finsler(_given(cost), **options)


def _callable(function: Any) -> Callable[..., Any]:
    try:
        found: Callable[..., Any] = get_object(function) if isinstance(function, str) else function
    except (ImportError, ValueError) as error:
        raise InputError(f"Could not import {function!r}: {error}") from None
    return found() if isinstance(found, type) else found


def _given(value: Any) -> Any:
    """Formulas as they are, and a function for its dotted name, which no formula looks like."""
    is_name = (
        isinstance(value, str) and "." in value and all(map(str.isidentifier, value.split(".")))
    )
    return _callable(value) if is_name else value


def constraint_from_config(
    constraint: Any, bounds: Any, metric: Any = None, inside: Any = None, **options: Any
) -> Manifold:
    if constraint is None or bounds is None:
        raise InputError(
            "manifold=constraint needs a constraint and bounds, as in "
            "'manifold.constraint=\"x^2+y^2=1\"' 'manifold.bounds=[[-1,1],[-1,1]]'."
        )
    return from_constraint(
        _given(constraint), bounds, _given(metric), inside=_given(inside), **options
    )


def immersion_from_config(function: Any, inside: Any = None, **options: Any) -> Manifold:
    return from_immersion(_callable(function), inside=_given(inside), **options)


def metric_from_config(function: Any, inside: Any = None, **options: Any) -> Manifold:
    return from_metric(_callable(function), inside=_given(inside), **options)
