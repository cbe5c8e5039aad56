"""Manifolds written as formulas."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, exact_derivatives
from manifold_eikonal.geometry import ArrayLike, Domain, Manifold
from manifold_eikonal.spaces.charts._chart import chart_space
from manifold_eikonal.spaces.charts._expression import FUNCTIONS, Expression, constant

_MAX_TOTAL_LENGTH = 200_000


class _Formulas:
    """Several expressions as one function `(..., dim) -> (..., *shape)`."""

    def __init__(self, texts: list[str], names: list[str], shape: tuple[int, ...]) -> None:
        if sum(map(len, texts)) > _MAX_TOTAL_LENGTH:
            raise InputError(f"The formulas exceed {_MAX_TOTAL_LENGTH:,} characters in all.")
        self._expressions = {text: Expression(text, names) for text in texts}
        self._texts, self._shape = texts, shape

    def __call__(self, x: Tensor) -> Tensor:
        coordinates = x.unbind(-1)
        values = {text: expression(coordinates) for text, expression in self._expressions.items()}
        return torch.stack([values[text] for text in self._texts], -1).unflatten(-1, self._shape)


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _box(limits: Any, names: list[str]) -> list[Any]:
    if not isinstance(limits, Mapping) or set(limits) != set(names):
        raise InputError(f"extent must give [low, high] for each of {', '.join(names)}.")
    return [
        [constant(end) if isinstance(end, str) else end for end in side] if _is_list(side) else side
        for side in (limits[name] for name in names)
    ]


def _domain(bounds: Any, periodic: Any, extent: Any) -> tuple[list[str], Domain]:
    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError('bounds must name each variable, as in {"x": [-3, 3], "y": [-3, 3]}.')
    names = list(bounds)
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or name in FUNCTIONS:
            raise InputError(f"{name!r} cannot name a variable. Use a word that is not a function.")
    axes = list(periodic) if _is_list(periodic) else [periodic]
    for axis in axes:
        if isinstance(axis, str) and axis not in names:
            raise InputError(f"periodic names {axis!r}, but the variables are {', '.join(names)}.")
    numbers = [names.index(axis) if isinstance(axis, str) else axis for axis in axes]
    return names, Domain(
        _box(bounds, names), numbers, None if extent is None else _box(extent, names)
    )


@exact_derivatives
def from_formula(
    immersion: Sequence[Any] | None = None,
    bounds: Mapping[str, ArrayLike] | None = None,
    periodic: Sequence[str | int] = (),
    *,
    metric: Sequence[Sequence[Any]] | None = None,
    extent: Mapping[str, ArrayLike] | None = None,
) -> Manifold:
    """Make a manifold from formulas, for either an immersion or a metric.

    A formula may use the variables, numbers, `pi`, `e`, `+ - * / ^` and the usual functions, such
    as `sin`, `exp` and `sqrt`. It is parsed, never run as code.

    Parameters
    ----------
    immersion : sequence of str, optional
        A formula for each coordinate of the surrounding space; at least `dim` of them.
    bounds : dict
        `[low, high]` for each variable, as numbers or formulas. The keys name the coordinates, in
        order.
    periodic : sequence of str or int
        The variables that wrap round, by name or by axis number.
    metric : sequence of sequences of str, optional
        `dim` rows of `dim` formulas, in place of an immersion.
    extent : dict, optional
        A larger box for paths, if they may leave `bounds`, in the same form.

    Returns
    -------
    Manifold
        A model file holds its formulas.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> trough = me.from_formula(["x", "y", "x^2"], {"x": [-1, 1], "y": [0, "2*pi"]})
    >>> trough.metric([1, 0]).tolist()
    [[5.0, 0.0], [0.0, 1.0]]
    """
    entries: Any = metric if immersion is None else immersion
    if (immersion is None) == (metric is None) or not _is_list(entries) or not entries:
        raise InputError(
            'Give either an immersion, as a list such as ["x", "y", "sin(x)*y"], or a metric, '
            'as rows such as [["1/y^2", 0], [0, "1/y^2"]].'
        )
    names, domain = _domain(bounds, periodic, extent)
    dim = domain.dim
    spec: dict[str, Any] = {
        "kind": "formula",
        "bounds": dict(zip(names, domain.bounds.tolist(), strict=True)),
        "extent": dict(zip(names, domain.extent.tolist(), strict=True)),
        "periodic": list(domain.periodic),
    }
    if metric is not None or any(map(_is_list, entries)):
        if len(entries) != dim or not all(_is_list(row) and len(row) == dim for row in entries):
            raise InputError(f"A metric in {dim} variables needs {dim} rows of {dim} formulas.")
        spec["metric"] = [[str(entry) for entry in row] for row in entries]
        texts = [text for row in spec["metric"] for text in row]
        chart = chart_space(domain, metric=_Formulas(texts, names, (dim, dim)), spec=spec)
    else:
        if len(entries) < dim:
            raise InputError(
                f"An immersion in {dim} variables needs at least {dim} formulas. For the graph of "
                f"a function, list the variables first: {[*names, str(entries[0])]}."
            )
        spec["immersion"] = [str(entry) for entry in entries]
        function = _Formulas(spec["immersion"], names, (len(entries),))
        chart = chart_space(domain, immersion=function, spec=spec)
    manifold = Manifold("Formula", chart)
    manifold.coordinate_names = tuple(names)
    return manifold
