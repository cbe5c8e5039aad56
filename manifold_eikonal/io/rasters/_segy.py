"""SEG-Y speed models: a trace for each place on the ground, and its samples downwards."""

import math
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.io._files import needed_library
from manifold_eikonal.io.rasters._raster import Raster

_PLACES = (("CDP_X", "CDP_Y"), ("SourceX", "SourceY"), ("GroupX", "GroupY"))
# Writers disagree on the unit of the sample interval, and a wrong one makes cells this oblong.
_MOST_OBLONG = 40
# A cube has a trace at no fewer than one place in this many.
_SPARSEST = 10
_DEAD_OR_DUMMY = (2, 3)


def _places_along(numbers: Array) -> Array:
    """Line numbers as places from 0, in their usual step, so that a missing line leaves a gap."""
    offsets = numbers.astype(np.int64) - numbers.min()
    places: Array = offsets // max(1, np.gcd.reduce(offsets))
    return places


def _laid_out(places: list[Array]) -> Array | None:
    """Each place's trace or -1, if the traces fill a fair share of the places, each its own."""
    shape, count = tuple(int(own.max()) + 1 for own in places), len(places[0])
    if math.prod(shape) > _SPARSEST * count or min(shape) < 2:
        return None
    numbers = np.full(shape, -1)
    numbers[tuple(places)] = np.arange(count)
    return numbers if (numbers >= 0).sum() == count else None


def _trace_numbers(segyio: Any, source: Any, file: Path) -> Array:
    """`(traces,)` for a section, or `(inlines, crosslines)` for a cube; -1 where one is missing."""
    field = segyio.TraceField
    keys = (field.INLINE_3D, field.CROSSLINE_3D, field.CDP)
    *lines, along = (source.attributes(key)[:] for key in keys)
    # A section may cross the lines of a survey, but then it never turns back on both.
    steady = [bool((np.diff(own) >= 0).all() or (np.diff(own) <= 0).all()) for own in lines]
    if all(np.ptp(own) for own in lines) and not all(steady):
        numbers = _laid_out([_places_along(own) for own in lines])
        if numbers is None:
            numbers = _laid_out([np.unique(own, return_inverse=True)[1] for own in lines])
        if numbers is not None:
            return numbers
        if len(np.unique(lines, axis=1).T) < source.tracecount / 1.5:
            raise InputError(f"{file} has several traces at one place. Stack them into a model.")
    for own in (along, *lines) if not all(np.ptp(own) for own in lines) else ():
        ascending = own * int(np.sign(own[-1] - own[0]))
        numbers = _laid_out([_places_along(ascending)]) if (np.diff(ascending) > 0).all() else None
        if numbers is not None and (numbers >= 0).mean() >= 0.75:
            return numbers
    return np.arange(source.tracecount)


def _scaled(source: Any, key: int, scalar_key: int) -> Array:
    """A header's value for each trace. A negative scalar divides."""
    scalars = source.attributes(scalar_key)[:].astype(float)
    values: Array = source.attributes(key)[:] * np.abs(scalars).clip(1) ** np.sign(scalars)
    return values


def _interval(segyio: Any, source: Any) -> float:
    in_trace = source.header[0][segyio.TraceField.TRACE_SAMPLE_INTERVAL]
    return float((source.bin[segyio.BinField.Interval] or in_trace) % 2**16 / 1000)


def _delays(segyio: Any, source: Any, real: Array, file: Path) -> tuple[float, Array]:
    """The depth of the first sample, and how many samples below it each trace begins."""
    field = segyio.TraceField
    delays = _scaled(source, field.DelayRecordingTime, field.ScalarTraceHeader)
    first = float(delays[real].min())
    shifts = np.where(real, delays - first, 0) / (_interval(segyio, source) or 1e-9)
    if np.abs(shifts - shifts.round()).max() > 0.01 or shifts.max() > 2**16:
        raise InputError(
            f"The traces of {file} start at depths that are not whole samples apart. Resample "
            "them to one datum."
        )
    return first, shifts.round().astype(int)


def _steps(segyio: Any, source: Any, numbers: Array, file: Path) -> list[float]:
    field, down = segyio.TraceField, _interval(segyio, source)
    for names in _PLACES if min(numbers.shape) > 1 else ():
        x, y = (_scaled(source, getattr(field, name), field.SourceGroupScalar) for name in names)
        places = np.where(numbers >= 0, (x + 1j * y)[numbers], np.nan)
        gaps = [np.abs(np.diff(places, axis=k)) for k in range(numbers.ndim)]
        gaps = [gap[np.isfinite(gap)] for gap in gaps]
        scalar = float(source.header[0][field.SourceGroupScalar])
        rounding = 2 * max(1, abs(scalar)) ** np.sign(scalar)
        if all(len(gap) and np.ptp(gap) <= rounding + 0.05 * gap.mean() for gap in gaps):
            steps = [float(gap.mean()) for gap in gaps]
            if all(down / _MOST_OBLONG < step < down * _MOST_OBLONG for step in steps):
                return [*steps, down]
    raise InputError(
        f"The headers of {file} do not say how far apart its traces and its samples are. Give "
        f"spacing= for its {numbers.ndim + 1} axes, depth last."
    )


def _opened(segyio: Any, file: Path) -> Any:
    with file.open("rb") as stream:
        stream.seek(3224)
        # The code of the sample format is a small number.
        endian = "big" if stream.read(1) == b"\0" else "little"
    with warnings.catch_warnings(action="error"):
        return segyio.open(file, ignore_geometry=True, endian=endian)


def open_segy(file: Path, has_spacing: bool, stack: ExitStack) -> Raster:
    segyio = needed_library("segyio", f"Reading {file}")
    try:
        source = stack.enter_context(_opened(segyio, file))
        kinds = source.attributes(segyio.TraceField.TraceIdentificationCode)[:]
    except Exception as error:
        raise InputError(f"{file} is not a readable SEG-Y file ({error}). Copy it again.") from None
    numbers, real = _trace_numbers(segyio, source, file), ~np.isin(kinds, _DEAD_OR_DUMMY)
    if not real.any():
        raise InputError(f"{file} marks every trace as dead. Correct its trace headers.")
    numbers = np.where(real[numbers], numbers, -1)
    first, shifts = _delays(segyio, source, real, file)
    samples = len(source.samples) + int(shifts.max())

    def trace(number: int) -> Array:
        values = np.full(samples, np.nan)
        if number >= 0:
            values[shifts[number] :][: len(source.samples)] = source.trace[number]
        return values

    def read(slices: tuple[slice, ...]) -> Array:
        wanted = numbers[slices[:-1]]
        traces = [trace(int(number))[slices[-1]].copy() for number in wanted.flat]
        return np.reshape(traces, (*wanted.shape, -1))

    raster = Raster(str(file), (*numbers.shape, samples), read)
    raster.start = [*[0.0] * numbers.ndim, first]
    if not has_spacing:
        steps = _steps(segyio, source, numbers, file)
        raster.ticks = [step * np.arange(n) for step, n in zip(steps, raster.shape, strict=True)]
        raster.axis_names = [*"xy"[: numbers.ndim], "depth"]
        warn(
            f"{file}: its headers give a spacing of {', '.join(f'{step:g}' for step in steps)}, "
            f"with the samples as depths from {first:g}. If that is wrong, set spacing= or "
            "origin=.",
            DataWarning,
        )
    return raster
