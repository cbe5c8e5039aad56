"""Maps that are drawn."""

import math
import warnings
from contextlib import AbstractContextManager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, cast

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageOps, ImageSequence

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.io._files import existing_file, library_errors
from manifold_eikonal.spaces import check_map_shape

PICTURES = (
    ".png",
    ".pgm",
    ".pbm",
    ".ppm",
    ".bmp",
    ".gif",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".webp",
)
# GeoTIFF's pixel scale, tie points and transformation.
_PLACING_TAGS = {33550, 33922, 34264}


def _reading(file: Path) -> AbstractContextManager[None]:
    def explained(error: Exception) -> InputError:
        return InputError(f"{file} is not a readable image ({error}). Save it as PNG.")

    return library_errors(explained)


def is_placed_tiff(file: Path) -> bool:
    """Whether a TIFF is a raster for GDAL, as it has coordinates."""
    try:
        with tifffile.TiffFile(file) as tiff:
            is_placed = any(tag in tiff.pages.first.tags for tag in _PLACING_TAGS)
    except Exception:
        return True
    return is_placed or any(file.with_suffix(end).is_file() for end in (".tfw", ".tifw", ".wld"))


def is_picture(file: Path) -> bool:
    ending = file.suffix.lower()
    return ending in PICTURES and not (ending.startswith(".tif") and is_placed_tiff(file))


def mode_of(file: Path) -> str:
    """As Pillow calls it, or "" for numbers that no picture has."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"), Image.open(file) as image:
        return image.mode
    return ""


def is_colour(file: Path) -> bool:
    return mode_of(file) in ("RGB", "RGBA")


def read_picture(file: Path, weights: tuple[int, int, int] = (1, 1, 1)) -> tuple[Array, Array]:
    """The brightness and the opacity, from 0 to 1, of each pixel `(rows, columns)`."""
    with _reading(file), Image.open(existing_file(file)) as stored:
        check_map_shape(stored.size)
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith(("I", "F")):
            values = np.asarray(image, np.float32)
            top = next(most for most in (1, 255, math.inf) if values.max() <= most)
            return values / min(top, 65535), np.ones_like(values)
        pixels = np.asarray(image.convert("RGBA"))
    light = pixels[..., :3] @ np.array(weights, np.float32) / (255 * sum(weights))
    return light, pixels[..., 3] / np.float32(255)


def _tiff_pixels(file: Path) -> Array:
    with tifffile.TiffFile(file) as tiff:
        first, page = tiff.series[0], tiff.pages.first
        parts = [own for own in tiff.series if own.shape == first.shape]
        rows, columns = (first.shape[first.axes.index(axis)] for axis in "YX")
        check_map_shape((columns, rows * len(tiff.pages)))
        channels = [k + 1 for k, axis in enumerate(first.axes) if axis in "CS"]
        pixels = np.moveaxis(
            np.stack([own.asarray() for own in parts]), channels, range(-len(channels), 0)
        )
    slices = [size for size in pixels.shape[: -2 - len(channels)] if size > 1]
    pixels = pixels.reshape(*slices, rows, columns, -1)
    return pixels[..., :-1] if page.extrasamples[-1:] in ((1,), (2,)) else pixels


def _pillow_pixels(file: Path) -> Array:
    with Image.open(file) as image:
        # The further frames of a photograph are its previews, or other views of it.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        check_map_shape((image.width, image.height * count))
        layout = image.tile[0].args if image.format in ("PNG", "PPM") else None
        if isinstance(layout, str) and layout.startswith(("RGB;16", "RGBA;16", "LA;16")):
            # Pillow would cut these to 8 bits.
            return np.asarray(
                imagecodecs.png_decode(file.read_bytes())[..., : 1 if layout[0] == "L" else 3]
            )
        if image.mode == "RGB" and image.format == "PPM" and image.tile[0].codec_name == "ppm":
            kind, shape = (
                ">u2" if cast(tuple[Any, int], layout)[1] > 255 else "u1",
                image.size[::-1],
            )
            stored = np.fromfile(file, kind, 3 * math.prod(shape), offset=image.tile[0].offset)
            return stored.reshape(*shape, 3).astype(int)
        frames = [ImageOps.exif_transpose(k) for k in islice(ImageSequence.Iterator(image), count)]
    mode = "F" if frames[0].mode[0] in "IF" else "L" if frames[0].mode[0] in "L1" else "RGB"
    pixels = np.stack([np.atleast_3d(np.asarray(frame.convert(mode))) for frame in frames])
    if frames[0].mode[0] == "P" and not np.ptp(pixels, axis=-1).any():
        pixels = pixels[..., :1]
    if image.format == "PPM" and isinstance(layout, tuple) and layout[-1] > 1:
        # Pillow stretches the stored values, whose greatest the header names, to 8 or 16 bits.
        pixels = np.rint(pixels * (layout[-1] / (65535 if mode == "F" else 255)))
    return pixels if count > 1 else np.asarray(pixels[0])


def read_pixels(file: Path) -> Array:
    """`(rows, columns, channels)` as stored, without opacity. Several frames make a first axis."""
    file = existing_file(file)
    with _reading(file):
        if file.suffix.lower().startswith(".tif") and mode_of(file) not in (
            "P",
            "1",
            "CMYK",
            "YCbCr",
        ):
            return _tiff_pixels(file)
        return _pillow_pixels(file)


def dark_cells(file: Path) -> Array:
    """`(rows, columns)`: what is dark when the picture lies on white paper."""
    light, opacity = read_picture(file)
    if light.max() == np.float32(1 / 255) and not is_colour(file):
        warn(f"{file} holds only 0 and 1, so it is read as a mask: 1 is blocked.", DataWarning)
        return np.asarray(light > 0)
    return np.asarray((1 - light) * opacity > 0.5)
