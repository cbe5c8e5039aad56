"""Where a raster's nodes are and what its units mean: by the user's word, or else by the file's."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.geometry import (
    as_tensor,
    checked_steps,
    metres_a_second_in,
    metres_in,
    per_axis,
    per_metre_in,
)
from manifold_eikonal.io.ground import System
from manifold_eikonal.io.rasters._raster import Raster, role_of

# Beyond this, or below its inverse, the square of a length leaves the range of floats.
_MOST = 1e50


class Placing(NamedTuple):
    """The options of `from_heights` that say where a grid lies."""

    spacing: Any = None
    origin: Any = None
    degrees: bool | None = None
    crs: Any = None


def _spaced(spacing: Any, sizes: list[int]) -> list[Array]:
    """An entry of `spacing` is a step, all the steps along its axis, or the nodes' places."""
    entries = list(spacing) if isinstance(spacing, list | tuple) else []
    if len(entries) != len(sizes) or not any(np.ndim(entry) for entry in entries):
        entries = checked_steps(spacing, origin=None, dim=len(sizes))[0].tolist()
    ticks = []
    for axis, (entry, size) in enumerate(zip(entries, sizes, strict=True)):
        given = as_tensor(entry, "spacing").double().numpy()
        if given.shape not in ((), (size,), (size - 1,)):
            raise InputError(
                f"spacing has {given.size} numbers for axis {axis}. Give one step, or the places "
                f"of its {size} nodes."
            )
        steps = given * np.arange(size) if given.ndim == 0 else np.append(0, given.cumsum())
        ticks.append(given if given.shape == (size,) else steps)
    return ticks


def unwrapped(longitudes: Array, turn: float) -> Array:
    """Without the jump at a seam. Two nodes that are a whole turn apart span the world."""
    if len(longitudes) == 2 and abs(np.ptp(longitudes) / turn - 1) < 1e-9:
        return longitudes
    # Among so few nodes, a step of over half a turn may be meant.
    return np.unwrap(longitudes, turn * (0.75 if len(longitudes) <= 3 else 0.5), period=turn)


def _parted(ticks: Array) -> Array:
    """A layered model gives an interface's depth twice. The two nodes move a little apart."""
    steps = np.diff(ticks)
    twice = (steps == 0) & (np.arange(len(steps)) % max(1, len(steps) - 1) > 0)
    if not (twice.any() and steps.any()):
        return ticks
    gap = 1e-3 * steps[np.abs(steps) == np.abs(steps[steps != 0]).min()][0]
    parted: Array = ticks + gap * (np.append(0, twice) - np.append(twice, 0))
    return parted


def _looks_angular(ticks: list[Array], labelled: bool) -> tuple[bool, bool]:
    """Whether coordinates are likely to be degrees, and whether they at least could be."""
    step = max(abs(float(own[1] - own[0])) for own in ticks)
    if np.abs(ticks[0]).max() > 360 + step or np.abs(ticks[1]).max() > 90 + step / 2:
        return False, False
    local = all(own.min() - step <= 0 <= own.max() + step for own in ticks)
    world = abs(np.ptp(ticks[0]) + step / 2 - 360) < step and ticks[1].min() < 0
    arcs = abs(step * 60 - round(step * 60)) < 1e-3 and abs(step - round(step, 3)) > 1e-5
    fine = (step < 0.01 or (arcs and step < 0.2)) and not (labelled and local)
    return world or fine or (step <= 0.25 and not local), step < 1 and not local


class Frame:
    """`ticks` hold the nodes' places along each coordinate, in stored order.

    `metres` is the size of each coordinate's unit, where that is known and is a length.
    """

    def __init__(self, raster: Raster, placing: Placing) -> None:
        spacing, origin, degrees, crs = placing
        self.raster, dim = raster, len(raster.shape)
        self.order = raster.order or tuple(range(dim))
        own = raster.crs if spacing is None or degrees else None
        given = own if crs is None else crs
        self.system = None if given is None else System(given)
        if degrees is not None and degrees != (self.system is not None and self.system.angular):
            self.system = System("EPSG:4326") if degrees else None
        self.turn = 360.0 if degrees else None if self.system is None else self.system.turn
        self.ticks = self._placed(spacing, origin)
        units = [*(raster.tick_units if spacing is None else ()), None, None, None][:dim]
        self.metres, self.unit_names = [metres_in(unit) for unit in units], units
        if self.system is not None:
            for k in range(2):
                if self.metres[k] is None or self.turn or crs is not None:
                    self.metres[k] = None if self.turn else self.system.unit
                    self.unit_names[k] = "degree" if degrees else self.system.unit_name
        elif raster.nifti is not None:
            self.unit_names = [raster.nifti["unit"] if spacing is None else None] * dim
        elif degrees is None and spacing is None and raster.ticks is not None:
            self._require_lengths()

    def _placed(self, spacing: Any, origin: Any) -> list[Array]:
        # A single layer is one step thick.
        raster, sizes = self.raster, [max(2, self.raster.shape[k]) for k in self.order]
        own = raster.ticks and [t + np.array([0.0, 1.0][: 1 + (len(t) == 1)]) for t in raster.ticks]
        if own is not None and (spacing is not None or origin is not None):
            if raster.turned is not None:
                raise InputError(f"{raster.name} is rotated, so it takes no spacing or origin.")
            if raster.crs is not None:
                message = f"The given spacing or origin replaces that of {raster.name}."
                warn(message, DataWarning)
        ticks = own if own is not None and spacing is None else _spaced(spacing, sizes)
        if self.turn and raster.turned is None:
            ticks[0] = unwrapped(ticks[0], self.turn)
        if own is not None and spacing is not None:
            # The file still says which way its axes run and, unless in angles, where they start.
            kept = raster.crs is None or self.system is not None or not System(raster.crs).angular
            ticks = [
                (new + kept * (new[0] == 0) * old.min())[:: 1 if old[0] < old[-1] else -1]
                for new, old in zip(ticks, own, strict=True)
            ]
        if origin is None and raster.start is not None:
            ticks = [t + (t[0] == 0) * at for t, at in zip(ticks, raster.start, strict=True)]
        if origin is not None:
            first = per_axis(origin, len(sizes), "origin", default=0.0).tolist()
            ticks = [t - t.min() + start for t, start in zip(ticks, first, strict=True)]
        ticks = list(map(_parted, ticks))
        for axis, places in enumerate(ticks):
            steps = np.diff(places) * np.sign(places[-1] - places[0])
            if not (np.abs(places).max() < _MOST and steps.min() > 1 / _MOST):
                raise InputError(
                    f"The nodes along coordinate {axis} must be finite and in order, each once. "
                    "Sort them, or correct spacing=."
                )
        return ticks

    def _require_lengths(self) -> None:
        raster = self.raster
        for unit, size in zip(self.unit_names, self.metres, strict=True):
            if unit and size is None and unit not in ("1", "-"):
                raise InputError(
                    f"{raster.name} has a coordinate in {unit!r}, which is no length. Give "
                    "spacing=, or degrees=False to take the numbers as they are."
                )
        if any(self.metres) or len(self.ticks) > 2 or 2 in map(role_of, raster.axis_names):
            return
        ticks = self.ticks
        if raster.turned is not None:
            steps = np.linalg.norm(raster.turned, axis=1)
            ticks = [c + s * t for c, s, t in zip(raster.corner, steps, ticks, strict=True)]
        likely, possible = _looks_angular(ticks, bool(raster.axis_names))
        advice = (
            "Set degrees=True if they are longitude and latitude, or degrees=False if they are "
            "lengths."
        )
        if likely:
            raise InputError(f"The file's x, y look like degrees, but it does not say so. {advice}")
        if possible:
            warn(
                f"The file's x, y could be degrees, but are read as lengths. {advice}", DataWarning
            )

    def for_values_of(self, raster: Raster) -> "Frame":
        """The same nodes, for the unit of another raster's values."""
        twin = copy.copy(self)
        twin.raster = replace(self.raster, name=raster.name, unit=raster.unit)
        return twin

    def east_angles(self, x: Array) -> Array | None:
        """`(...)`: by how many radians east lies clockwise of the first axis, at points `(..., 2)`.
        None unless they are projected, or have a rotated pole."""
        if self.system is None or not (self.system.crs.is_projected or self.system.crs.is_derived):
            return None
        return self.system.east_angles(x * self._factor)

    def value_scale(self, is_height: bool, given: float | None) -> tuple[float, str]:
        """What makes the values metres, or metres a second, and how to describe their unit."""
        what, option, usual = (
            ("heights", "height_scale", "metres")
            if is_height
            else ("speeds", "speed_scale", "metres a second")
        )
        if not is_height and given is None and per_metre_in(self.raster.unit):
            raise InputError(
                f"{self.raster.name} is in {self.raster.unit}, which is a cost for each length "
                "and no speed. Read it with from_costs (manifold=cost, or --as cost)."
            )
        if given is not None:
            return float(
                per_axis(given, dim=1, name=option, default=1.0)
            ), f"times {option}={given}"
        unit, name = self.raster.unit, self.raster.name
        size = (metres_in if is_height else metres_a_second_in)(unit)
        vertical = self.system and self.system.vertical
        if is_height and vertical:
            unit, size = (unit, math.copysign(size, vertical[1])) if size else vertical
        in_metres = bool(self.turn or any(self.metres))
        if size is not None and (in_metres or size == 1):
            return size, str(unit)
        if size is not None:
            read = "metres" if is_height else "its own unit of length"
            warn(
                f"{name} has {what} in {unit}, but does not give the unit of its coordinates, "
                f"which are read as {read}. If that is wrong, set {option}=.",
                DataWarning,
            )
            return size if is_height else 1.0, str(unit)
        other = next((size for size in self.metres if size not in (None, 1)), None)
        if other is not None:
            raise InputError(
                f"{name} has coordinates in units of {other:g} m, but does not give the unit of "
                f"its {what}. Set {option}=1 if they are {usual}, or {option}={other:g} if they "
                "use the coordinates' unit."
            )
        if unit and unit.lower() not in ("1", "-", "unknown", "unspecified"):
            raise InputError(
                f"{name} is in {unit!r}, which is no known unit of {what}. Set {option}= to what "
                f"makes its values {usual}, such as 1."
            )
        return 1.0, f"taken as {usual}" if in_metres else "taken to match the coordinates"

    def cost_scale(self, given: float | None) -> tuple[float, str]:
        """What makes the values costs for each metre, and how to describe their unit."""
        if given is not None:
            return float(
                per_axis(given, dim=1, name="cost_scale", default=1.0)
            ), f"times cost_scale={given}"
        unit, name = self.raster.unit, self.raster.name
        if metres_a_second_in(unit):
            raise InputError(
                f"{name} is in {unit}, which is a speed. Read it with from_speeds (manifold=speed, "
                "or --as speed)."
            )
        size, in_metres = per_metre_in(unit), bool(self.turn or any(self.metres))
        if size is not None and (in_metres or size == 1):
            return size, str(unit)
        other = next((size for size in self.metres if size not in (None, 1)), None)
        if size is None and other is not None:
            raise InputError(
                f"{name} has coordinates in units of {other:g} m, but does not say for what length "
                f"its costs are. Set cost_scale=1 for each metre, or {1 / other:g} for each unit."
            )
        if size is not None:
            warn(
                f"{name} has costs in {unit}, but does not give the unit of its coordinates, which "
                "are read as that length. If that is wrong, set cost_scale=.",
                DataWarning,
            )
        return 1.0, unit or ("taken as for each metre" if in_metres else "for each unit of length")

    @property
    def length_unit(self) -> str:
        """That of a step along the ground, for people."""
        if self.turn or any(self.metres):
            return "metres" if self.system is None else "metres on the ground"
        return self.unit_names[0] or "that of the coordinates"

    @property
    def _factor(self) -> float:
        """How many of the system's units a coordinate is."""
        assert self.system is not None
        size = math.tau / self.turn if self.turn else self.metres[0] or self.system.unit
        return round(size / self.system.unit, 12)

    def period(self, ticks: list[Array]) -> float | None:
        """The period of the first coordinate, if the nodes go all the way round."""
        step, span = float(np.diff(ticks[0]).max()), float(np.ptp(ticks[0]))
        if self.raster.turned is not None or self.system is None:
            return None
        if self.turn:
            return self.turn if span + 1.5 * step > self.turn else None
        for period in (
            (span, span + step) if self.system.crs.is_projected and len(ticks) == 2 else ()
        ):
            box = np.array([[ticks[0][0], ticks[0][0] + period], ticks[1][[0, -1]]])
            if self.system.circles_the_world(box * self._factor):
                return period
        return None

    def ground(self, box: Array) -> dict[str, Any]:
        """The arguments that tell a grid on `box` `(dim, 2)` what ground it lies on."""
        known = next(filter(None, self.metres), 1.0)
        matrix, system = np.diag([size or known for size in self.metres]), self.system
        if self.raster.nifti is not None and (turned := self.raster.turned) is not None:
            affine = np.column_stack([turned, self.raster.corner])
            return {"unit": turned.tolist(), "affine": affine.tolist()}
        if system is None:
            return {"unit": matrix.tolist()}
        ellipsoid = None
        if self.turn:
            ellipsoid = {**system.body, "turn": self.turn}
            if len(box) == 3 and self.metres[2] is None:
                raise InputError(
                    "A 3-D grid in degrees needs the unit of its depth. Pass a DataArray or a "
                    "netCDF file whose third coordinate has units."
                )
            if len(box) == 3:
                ellipsoid["depth"] = float(matrix[2, 2]) * (-1 if self.raster.upward else 1)
        elif system.crs.is_projected:
            matrix[:2, :2], ellipsoid = system.ground(box[:2], self._factor)
            if len(box) == 3 and ellipsoid is not None:
                ellipsoid["depth"] = float(matrix[2, 2]) * (-1 if self.raster.upward else 1)
        georeference = {"wkt": system.crs.to_wkt(), "factor": self._factor}
        return {"unit": matrix.tolist(), "ellipsoid": ellipsoid, "georeference": georeference}
