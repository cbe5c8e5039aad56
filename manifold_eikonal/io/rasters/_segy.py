"""SEG-Y speed models: a trace for each place on the ground, and its samples downwards."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._compiled import Array
from manifold_eikonal._errors import DataWarning, InputError, warn
from manifold_eikonal.io._files import needed_library
from manifold_eikonal.io.rasters._raster import Raster

_PLACES = (("CDP_X", "CDP_Y"), ("SourceX", "SourceY"), ("GroupX", "GroupY"))
# Writers disagree on the unit of the sample interval, and a wrong one makes cells this oblong.
_MOST_OBLONG = 40


def _trace_numbers(segyio: Any, source: Any) -> Array:
    """`(traces,)` for a section, or `(inlines, crosslines)` for a cube."""
    keys = (segyio.TraceField.INLINE_3D, segyio.TraceField.CROSSLINE_3D)
    lines, places = zip(
        *(np.unique(source.attributes(key)[:], return_inverse=True) for key in keys), strict=True
    )
    shape = tuple(map(len, lines))
    if min(shape) > 1 and shape[0] * shape[1] == source.tracecount:
        numbers = np.full(shape, -1)
        numbers[places] = np.arange(source.tracecount)
        if numbers.min() == 0:
            return numbers
    return np.arange(source.tracecount)


def _steps(segyio: Any, source: Any, numbers: Array, file: Path) -> list[float]:
    field = segyio.TraceField
    scalar = float(source.header[0][field.SourceGroupScalar]) or 1.0
    down = (
        source.bin[segyio.BinField.Interval] or source.header[0][field.TRACE_SAMPLE_INTERVAL]
    ) / 1000
    for names in _PLACES if min(numbers.shape) > 1 else ():
        x, y = (source.attributes(getattr(field, name))[:][numbers].astype(float) for name in names)
        gaps = [np.hypot(np.diff(x, axis=k), np.diff(y, axis=k)) for k in range(numbers.ndim)]
        steps = [float(gap.mean()) * (scalar if scalar > 0 else -1 / scalar) for gap in gaps]
        even = all(np.ptp(gap) <= 2 + 0.05 * gap.mean() for gap in gaps)
        if (
            even
            and down > 0
            and all(down / _MOST_OBLONG < step < down * _MOST_OBLONG for step in steps)
        ):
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
        numbers = _trace_numbers(segyio, source)
    except Exception as error:
        raise InputError(f"{file} is not a readable SEG-Y file ({error}). Copy it again.") from None

    def read(slices: tuple[slice, ...]) -> Array:
        wanted = numbers[slices[:-1]]
        traces = [source.trace[int(number)][slices[-1]].copy() for number in wanted.flat]
        return np.reshape(traces, (*wanted.shape, -1))

    raster = Raster(str(file), (*numbers.shape, len(source.samples)), read)
    if not has_spacing:
        steps = _steps(segyio, source, numbers, file)
        raster.ticks = [step * np.arange(n) for step, n in zip(steps, raster.shape, strict=True)]
        raster.axis_names = [*"xy"[: numbers.ndim], "depth"]
        warn(
            f"{file}: its headers give a spacing of {', '.join(f'{step:g}' for step in steps)}, "
            "with the samples as depths. If that is wrong, set spacing=.",
            DataWarning,
        )
    return raster
