"""Functions and boxes that are written as formulas in named variables."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import Domain, default_names
from manifold_eikonal.spaces.charts._expression import FUNCTIONS, Expression, constant
from manifold_eikonal.spaces.charts.code import Role

_MAX_TOTAL_LENGTH = 200_000
# What a cost may call the velocity along a coordinate.
_VELOCITY_NAMES = ("d{}", "v{}", "v_{}")
_RELATION = re.compile(r"(<=?|>=?|==?)")


def is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _differences(text: str, role: Role) -> list[str]:
    """`a = b`, `a > b` or `a < b < c` as what is zero, or positive, where that holds."""
    parts = _RELATION.split(text)
    sides, relations = parts[::2], [relation[0] for relation in parts[1::2]]
    if "=" in relations and role != "constraint":
        raise InputError(
            f"{text[:80]!r} is an equation. For the points where it holds, use from_constraint "
            "(manifold=constraint)."
        )
    if set(relations) - {"="} and role != "inside":
        raise InputError(f"{text[:80]!r} is an inequality. Give it as inside=.")
    steps = zip(sides, relations, sides[1:], strict=False)
    return [f"({b}) - ({a})" if sign == "<" else f"({a}) - ({b})" for a, sign, b in steps] or [text]


class Formulas:
    """Several expressions as one function `(..., dim) -> (..., *shape)`."""

    def __init__(self, entries: Any, names: list[str], role: Role) -> None:
        entries, dim = entries if is_list(entries) else [entries], len(names)
        self.given: list[Any]
        is_matrix = role == "metric" and (
            any(map(is_list, entries)) or len(entries) not in (1, dim)
        )
        if is_matrix:
            if len(entries) != dim or not all(is_list(row) and len(row) == dim for row in entries):
                raise InputError(
                    f"A metric in {dim} variables needs {dim} rows of {dim} formulas, the {dim} "
                    "formulas of its diagonal, or one for a factor."
                )
            self.given = [[str(entry) for entry in row] for row in entries]
            texts = [text for row in self.given for text in row]
        else:
            texts = self.given = [str(entry) for entry in entries]
        if sum(map(len, texts)) > _MAX_TOTAL_LENGTH:
            raise InputError(f"The formulas exceed {_MAX_TOTAL_LENGTH:,} characters in all.")
        self._texts = [part for text in texts for part in _differences(text, role)]
        if not texts:
            raise InputError(f"The list of formulas for {role} is empty. Give at least one.")
        if role == "immersion" and len(texts) < dim:
            raise InputError(
                f"An immersion in {dim} variables needs at least {dim} formulas. For the graph of "
                f"a function, list the variables first: {[*names, texts[0]]}. For the points "
                "where it is 0, use from_constraint."
            )
        self._repeats = len(_VELOCITY_NAMES) if role == "cost" else 0
        if role == "cost":
            if len(self._texts) != 1:
                raise InputError('A cost is one formula, such as "sqrt(dx^2 + dy^2) + 0.5*dx".')
            names = [*names, *(form.format(name) for form in _VELOCITY_NAMES for name in names)]
        self._expressions = {text: Expression(text, names) for text in self._texts}
        self._shape = (dim, dim) if is_matrix else (len(self._texts),)

    def __call__(self, x: Tensor) -> Tensor:
        coordinates = x.unbind(-1)
        if self._repeats:
            dim = len(coordinates) // 2
            coordinates = coordinates[:dim] + coordinates[dim:] * self._repeats
        values = {text: expression(coordinates) for text, expression in self._expressions.items()}
        return torch.stack([values[text] for text in self._texts], -1).unflatten(-1, self._shape)


def _box(limits: Any, names: list[str]) -> Any:
    if not isinstance(limits, Mapping):
        return limits
    if set(limits) != set(names):
        raise InputError(f"extent must give [low, high] for each of {', '.join(names)}.")
    return [
        [constant(end) if isinstance(end, str) else end for end in side] if is_list(side) else side
        for side in (limits[name] for name in names)
    ]


def named_domain(
    bounds: Any, periodic: Any, extent: Any, domain_type: type[Domain]
) -> tuple[list[str], Domain]:
    """The coordinates' names and their box, from a dict of bounds or from rows of numbers."""
    is_named = isinstance(bounds, Mapping)
    names = list(bounds if is_named else default_names(Domain(bounds).dim))
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or name in FUNCTIONS:
            raise InputError(f"{name!r} cannot name a variable. Use a word that is not a function.")
    axes = [periodic] if isinstance(periodic, str | int) else list(periodic)
    for axis in axes:
        if isinstance(axis, str) and axis not in names:
            raise InputError(f"periodic names {axis!r}, but the variables are {', '.join(names)}.")
    numbers = [names.index(axis) if isinstance(axis, str) else axis for axis in axes]
    return names, domain_type(_box(bounds, names), numbers, _box(extent, names))
