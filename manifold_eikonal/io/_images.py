"""Pictures and volumes, for the geodesic distance transform."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import ArrayLike, Manifold, whole_number
from manifold_eikonal.io._following import grid_manifold
from manifold_eikonal.io._layers import Cleaning, Layer, read_layers
from manifold_eikonal.io.maps import PICTURES, is_picture, read_pixels
from manifold_eikonal.io.rasters import (
    Placing,
    Raster,
    Reading,
    holds_nifti,
    open_nifti,
    opened_grid,
)
from manifold_eikonal.spaces import image_model

_MOST_COLOURS, _MOST_CHANNELS = 4, 64


def _channel_axis(shape: tuple[int, ...], given: Any, spacing: Any) -> int | None:
    if given != "auto":
        rank = len(shape)
        return given and whole_number(given, "channel_axis", least=-rank, most=rank - 1) % rank
    if len(shape) == 3 and isinstance(spacing, Sequence | np.ndarray) and len(spacing) in (2, 3):
        is_first = shape[0] <= _MOST_COLOURS < shape[-1]
        return None if len(spacing) == 3 else 0 if is_first else 2
    if len(shape) in (3, 4) and 1 < shape[0] <= _MOST_COLOURS < shape[-1]:
        raise InputError(
            f"The image has shape {shape}, whose first axis could hold channels or slices. Set "
            "channel_axis=0 for channels, or channel_axis=None for a volume."
        )
    is_last = len(shape) == 4 or (len(shape) == 3 and shape[-1] <= _MOST_COLOURS)
    return len(shape) - 1 if is_last else None


def _channel(raster: Raster, axis: int | None, number: int) -> Raster:
    def read(slices: tuple[slice, ...]) -> Any:
        cells = raster.read(
            slices if axis is None else (*slices[:axis], slice(number, number + 1), *slices[axis:])
        )
        cells = cells if axis is None else cells.squeeze(axis)
        return cells.astype(np.uint8) if cells.dtype == bool else cells

    if axis is None:
        return replace(raster, read=read)
    return Raster(raster.name, raster.shape[:axis] + raster.shape[axis + 1 :], read)


def _channels(
    image: Any, reading: Reading, channel_axis: Any, spacing: Any, stack: ExitStack
) -> tuple[list[Raster], int | None]:
    """A raster for each channel, and the axis of an array along which they lie."""
    if holds_nifti(image) and reading.band is None:
        return open_nifti(image), None
    is_file = isinstance(image, str | os.PathLike)
    if is_file and is_picture(file := Path(image).expanduser()):
        pixels = read_pixels(file)
        if reading.band is not None:
            pixels = pixels[..., [whole_number(reading.band, "band", most=pixels.shape[-1]) - 1]]
        image, channel_axis = Raster.of(pixels, str(image)), -1
    elif is_file and reading.band is None and file.suffix.lower() in PICTURES:
        bands = stack.enter_context(opened_grid(image, reading._replace(band=1))).bands
        opened = (opened_grid(image, reading._replace(band=band)) for band in bands)
        return [_channel(stack.enter_context(own), None, 0) for own in opened], None
    raster = stack.enter_context(opened_grid(image, reading))
    is_placed = raster.ticks is not None and channel_axis == "auto"
    axis = None if is_placed else _channel_axis(raster.shape, channel_axis, spacing)
    grid = [size for k, size in enumerate(raster.shape) if k != axis]
    if len(grid) not in (2, 3) or min(raster.shape) < 1 or min(grid) < 2:
        raise InputError(
            f"The image has shape {raster.shape}. It needs two or three axes of at least 2 pixels, "
            "and may have channels along one more, which channel_axis= names. Drop any batch axis."
        )
    return [
        _channel(raster, axis, k) for k in range(1 if axis is None else raster.shape[axis])
    ], axis


def _of_channels(select: Callable[..., Tensor], axis: int | None, image: Tensor) -> Tensor:
    return select(*([image] if axis is None else image.unbind(axis)))


def _built(
    image: Any, layer: Layer, channel_axis: Any, placing: Placing, options: Cleaning
) -> tuple[Manifold, Callable[..., Tensor]]:
    """See `Builder`."""
    with ExitStack() as stack:
        channels, axis = _channels(image, layer.reading, channel_axis, placing.spacing, stack)
        if len(channels) > _MOST_CHANNELS:
            raise InputError(
                f"The image has {len(channels):,} channels, and the limit is {_MOST_CHANNELS}. "
                "Name their axis with channel_axis=, choose one with band=, or reduce them by PCA."
            )
        found = read_layers(channels, [layer] * len(channels), placing, options)
    if found.values.ndim == 4 and found.placement.get("ellipsoid"):
        raise InputError("A volume in degrees is no image. Give spacing= in lengths.")
    found.placement["facts"] |= {"channels": len(channels), "weight": layer.scale}
    return image_model(found.values, **found.placement), partial(_of_channels, found.select, axis)


def from_image(
    image: ArrayLike,
    weight: float = 1.0,
    *,
    spacing: ArrayLike = None,
    origin: ArrayLike = None,
    channel_axis: int | str | None = "auto",
    blocked: ArrayLike = None,
    window: ArrayLike = None,
    stride: int | Sequence[int] | None = None,
    key: str | None = None,
    band: int | None = None,
) -> Manifold:
    """Make the surface of a picture or a volume, on which ds² = dx² + weight² dI².

    Its `distance_map` is the geodesic distance transform that segmentation uses.

    Parameters
    ----------
    image : array_like, str or path
        Intensities on two or three axes, with any channels, or their file: a picture, NIfTI, or
        any that `from_speeds` reads. They are not rescaled, and a NaN is an obstacle. Coordinate k
        runs along axis k, so a picture's points are (row, column). A tensor that requires grad is
        followed, and `shortest_path` is differentiable in it.
    weight : float, default 1.0
        The length of one unit of intensity.
    spacing : float or sequence, optional
        The step between pixels, for all axes or for each. By default the file's, or 1.
    origin : float or sequence, optional
        The coordinates of the first pixel. By default the file's, or 0.
    channel_axis : int, None or "auto", default "auto"
        The axis of an array's channels, or None if it has none. By default a fourth axis holds
        them, as does a third of up to 4 entries. If the first is as short, say which it is.
    blocked : array_like, str or path, optional
        A mask that is not 0 at obstacles.
    window : array_like (dim, 2), optional
        The low and the high coordinate of the part to read.
    stride : int or sequence of int, optional
        Read only every so many pixels.
    key : str, optional
        Which array or variable of the file to read.
    band : int, optional
        Which band or volume to read alone, from 1.

    Returns
    -------
    Manifold
        Its points are the image's coordinates.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> ramp = me.from_image(np.outer([0, 3, 6], [1, 1, 1]), weight=0.25)
    >>> round(float(me.distance_map(ramp, [[0, 1]]).distance[2, 1]), 4)
    2.5
    """
    if not (isinstance(weight, Real) and 0 <= float(weight) < math.inf):
        raise InputError(f"weight must be one number of at least 0, not {weight!r}.")
    build = partial(
        _built,
        layer=Layer(
            "intensities", Reading(key, band, has_spacing=spacing is not None), float(weight)
        ),
        channel_axis=channel_axis,
        placing=Placing(spacing, origin),
        # No intensity marks a void, however bright it is.
        options=Cleaning(
            nodata=math.nan, max_hole=0, blocked=blocked, window=window, stride=stride
        ),
    )
    return grid_manifold(build, image)
