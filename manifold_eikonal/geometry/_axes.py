"""Finding a space's coordinates among named columns, and the units that those names state."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry._units import metres_in

_UNIT = re.compile(
    r"(?<=\S)\s*[(\[]([^()\[\]]*)[)\]]$"
    r"|[_ ]([kcmuµ]?m|ft|feet|mi|(?:kilo)?met(?:er|re)s|deg|degrees|rad)$"
)
_SYNONYMS = ({"lon", "lng", "long", "longitude"}, {"lat", "latitude"})
# What stands beside a coordinate's name at the start of a pair, and at its end.
_STARTS = re.compile(r"p|a|o|s|from|start|orig.*|source|src|pickup|dep.*|begin|home|first")
_STOPS = re.compile(r"q|b|d|t|to|end|dest.*|target|dst|drop.*|arr.*|stop|goal|work|second")
# With more coordinates, names such as x1 are no longer a name and an end.
_MOST_TAGGED = 9


def column_key(name: str) -> str:
    """A column's name without case, punctuation or a unit."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name.strip()[:200])).casefold()


def stated_unit(name: str) -> str | None:
    """That of a name such as "x (km)" or "alt_ft"."""
    found = _UNIT.search(name.strip()[:200])
    return None if found is None else found[1] or found[2]


def _size(unit: str | None) -> tuple[str, float] | None:
    """Whether a unit is a length or an angle, and its metres or degrees."""
    if unit and re.match(r"(?i)\s*(°|deg|rad)", unit):
        return "angle", 180 / math.pi if unit.strip().lower().startswith("rad") else 1.0
    return ("length", metres) if (metres := metres_in(unit)) else None


class Axes(NamedTuple):
    """The `namings` by which a table may call the coordinates, and their own `units` if known."""

    namings: Sequence[Sequence[str]]
    units: Sequence[str | None] = ()

    def _groups(self, header: Sequence[str]) -> dict[str, list[int]]:
        """The columns of each whole point, by what else their names hold, such as "origin"."""
        keys, groups = list(map(column_key, header)), dict[str, list[int]]()
        for naming in self.namings:
            found: dict[str, dict[int, int]] = defaultdict(dict)
            for axis, own in enumerate(map(column_key, naming)):
                names = next((same for same in _SYNONYMS if own in same), {own})
                either = "|".join(sorted(map(re.escape, names), key=len, reverse=True))
                for column, key in enumerate(keys):
                    if part := re.fullmatch(f"(?:{either})(.*)|(.*?)(?:{either})", key):
                        found[part[1] or part[2] or ""].setdefault(axis, column)
            for tag, columns in found.items():
                if len(set(columns.values())) == len(naming):
                    groups.setdefault(tag, list(columns.values()))
        return groups

    def columns(self, header: Sequence[str], ends: int, name: str) -> list[int] | None:
        """Those of one point, or of both `ends` of a pair, if the names say which they are."""
        axes = range(len(self.namings[0]))
        exact = self.namings if ends == 1 else [[f"{end}{k}" for end in "pq" for k in axes]]
        for naming in exact:
            if columns := named_columns(header, naming, name):
                return columns
        if ends == 1 and len(axes) > _MOST_TAGGED:
            return None
        groups = self._groups(header)
        starts, stops = ([tag for tag in groups if end.fullmatch(tag)] for end in (_STARTS, _STOPS))
        if ends == 2 and len(starts) == len(stops) == 1:
            return groups[starts[0]] + groups[stops[0]]
        if ends == 1 and "" in groups:
            return groups[""]
        if len(groups) > ends:
            listed = "; ".join(", ".join(header[k] for k in own) for own in groups.values())
            raise InputError(
                f"{name} holds {len(groups)} points in each row ({listed}). Choose {ends} with "
                "--columns, or pass only those columns."
            )
        # Numbered ends go by their numbers, and others as they stand.
        order = sorted(groups, key=lambda tag: (tag in stops) - (tag in starts))
        order = sorted(order, key=int) if all(map(str.isdecimal, order)) else order
        return [k for tag in order for k in groups[tag]] if len(groups) == ends else None

    def factors(self, names: Sequence[str], name: str) -> list[float]:
        """What turns the columns with these `names` into the space's own units."""
        dim, sizes = len(self.namings[0]), [_size(stated_unit(own)) for own in names]
        if not any(sizes):
            return [1.0] * len(names)
        wanted = [*map(_size, self.units), *[None] * dim][:dim]
        factors = []
        for k, (column, size) in enumerate(zip(names, sizes, strict=True)):
            # Where the space has no unit, the two ends of a pair must at least agree.
            own = wanted[k % dim] or sizes[k % dim]
            if size and own and (size[0] != own[0] or not (wanted[k % dim] or size == own)):
                other = self.units[k % dim] if wanted[k % dim] else stated_unit(names[k % dim])
                raise InputError(
                    f"{name}: the column {column} cannot be converted to {other}, as that "
                    "coordinate is given. Convert it, or take the unit out of its name."
                )
            factors.append(size[1] / own[1] if size and own else 1.0)
        return factors

    def of_frame(self, frame: Any) -> Any:
        """A data frame's coordinates, in the space's order and units."""
        labels = list(frame.columns)
        header = list(map(str, labels))
        columns = self.columns(header, 1, "The data frame") or list(range(len(header)))
        frame = (
            frame if columns == list(range(len(header))) else frame[[labels[k] for k in columns]]
        )
        factors = self.factors([header[k] for k in columns], "The data frame")
        return frame if set(factors) <= {1.0} else np.asarray(frame, float) * factors


def named_columns(header: Sequence[str], wanted: Sequence[str], name: str) -> list[int] | None:
    """The columns that have the `wanted` names, if all are there."""
    matches = defaultdict(list)
    for column, own in enumerate(header):
        matches[column_key(own)].append(column)
    if not all(column_key(own) in matches for own in wanted):
        return None
    chosen = []
    for own in wanted:
        alike = matches[column_key(own)]
        if len(alike) > 1 and len(alike := [k for k in alike if header[k] == own]) != 1:
            raise InputError(f"{name} has several columns named {own!r}. Choose them by number.")
        chosen.append(alike[0])
    return chosen
