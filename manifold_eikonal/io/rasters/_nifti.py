"""NIfTI volumes, through nibabel. Points are the file's world coordinates, in its own unit."""

import gzip
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._core import Array, DataWarning, InputError, PathLike, atomic_write, warn
from manifold_eikonal.io._files import existing_file
from manifold_eikonal.io.rasters._raster import Raster

NIFTI_ENDINGS = (".nii", ".nii.gz")
_UNITS = {1: "m", 2: "mm", 3: "micron"}
_SYMMETRIC_MATRIX = 1005
_MOST_BANDS = 2**15


def is_nifti(path: Any) -> bool:
    return isinstance(path, str | Path) and str(path).lower().endswith(NIFTI_ENDINGS)


def holds_nifti(path: Any) -> bool:
    """Also if it is one of a pair of `.hdr` and `.img`, which other formats use too."""
    if not isinstance(path, str | Path) or Path(path).suffix not in (".hdr", ".img"):
        return is_nifti(path)
    header = Path(path).expanduser().with_suffix(".hdr")
    return header.is_file() and bool(re.match(rb"(?s)(.{4}ni2|.{344}ni1)\0", header.read_bytes()))


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    from nibabel.imageglobals import logger

    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{file} is not a readable NIfTI file ({cause}). Save it again.") from None
    finally:
        logger.disabled = was_disabled


def _affine_of(header: Any, file: Path) -> Array:
    """The sform, or else the qform, or else by the standard the voxels' sizes alone."""
    is_placed = header["sform_code"] > 0 or header["qform_code"] > 0
    affine = header.get_best_affine() if is_placed else np.diag([*header["pixdim"][1:4], 1])
    sides = np.linalg.norm(affine[:3, :3], axis=0)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine[:3, :3])) <= 1e-6 * sides.prod():
        raise InputError(f"{file} has an affine that places no grid: {affine[:3].tolist()}.")
    return np.asarray(affine, np.float64)


def _place(raster: Raster, affine: Array, axes: list[int]) -> None:
    """Give the raster the coordinates of the file's `axes`, which are those with several voxels."""
    matrix, corner, dim = affine[:3, axes], affine[:3, 3], len(axes)
    sides = np.linalg.norm(matrix, axis=0)
    matters = np.abs(matrix) * raster.shape > 1e-4 * sides
    if len(world := np.flatnonzero(matters.any(1))) > dim:
        warn(
            f"{raster.name} is one tilted slice, so its points are measured along its own two "
            "axes, from its first voxel.",
            DataWarning,
        )
        raster.ticks = [side * np.arange(n) for side, n in zip(sides, raster.shape, strict=True)]
        return
    matrix, corner = matrix[world], corner[world]
    if matters.sum() > dim:
        raster.ticks = [side * np.arange(n) for side, n in zip(sides, raster.shape, strict=True)]
        raster.turned, raster.corner = matrix / sides, tuple(corner.tolist())
        return
    raster.order = tuple(np.abs(matrix).argmax(1).tolist())
    raster.ticks = [
        corner[k] + matrix[k, axis] * np.arange(raster.shape[axis])
        for k, axis in enumerate(raster.order)
    ]


def _cells(file: Path, image: Any, axes: list[int], band: Any, slices: tuple[slice, ...]) -> Array:
    """A `band` is the name of a colour, or an index along the axes after the third."""
    where = dict(zip(axes, slices, strict=True))
    index = tuple(where.get(axis, 0) for axis in range(min(3, image.ndim)))
    with _reading(file):
        if isinstance(band, str):
            return np.asarray(image.dataobj[(*index, *[0] * (image.ndim - 3))][band])
        return np.asarray(image.dataobj[(*index, *band)])


def open_nifti(path: PathLike) -> list[Raster]:
    """A raster for each colour, or for each entry along the axes after the third."""
    import nibabel

    file = existing_file(path)
    with _reading(file):
        image: Any = nibabel.load(file)
        if not isinstance(image, nibabel.Nifti1Pair):
            raise InputError(f"{file} is CIFTI, and holds no volume. Separate it into its parts.")
        header, affine = image.header, _affine_of(image.header, file)
        qform = header.get_qform() if header["qform_code"] > 0 else affine
    axes = [axis for axis, size in enumerate(image.shape[:3]) if size > 1]
    if len(axes) < 2 or min(image.shape) < 1 or math.prod(image.shape[3:]) > _MOST_BANDS:
        raise InputError(f"{file} has shape {image.shape}, which is no picture and no volume.")
    placed = Raster(str(file), tuple(image.shape[axis] for axis in axes), read=lambda _: None)
    _place(placed, affine, axes)
    placed.nifti = {
        "forms": [affine.tolist(), qform.tolist()],
        "codes": [int(header["sform_code"]), int(header["qform_code"])],
        "unit": _UNITS.get(int(header["xyzt_units"]) & 7),
        "axes": axes,
        "rank": min(3, image.ndim),
        "is_tensor": bool(header["intent_code"] == _SYMMETRIC_MATRIX),
    }
    colours = [name for name in image.get_data_dtype().names or () if name != "A"]
    bands = colours or np.ndindex(image.shape[3:])
    return [replace(placed, read=partial(_cells, file, image, axes, band)) for band in bands]


def cropped_header(header: Mapping[str, Any], indices: list[Array]) -> dict[str, Any]:
    """`Raster.nifti`, for the voxels at the `indices` along each stored axis."""
    crop = np.eye(4)
    for axis, index in zip(header["axes"], indices, strict=True):
        crop[axis, axis], crop[axis, 3] = abs(index[1] - index[0]), index.min()
    return {**header, "forms": (np.array(header["forms"]) @ crop).tolist()}


def header_of_nodes(nodes: Array) -> dict[str, Any]:
    """As `Raster.nifti`, for even nodes `(*shape, dim)` that came from no such file."""
    dim, affine = nodes.shape[-1], np.eye(4)
    first, sizes = nodes[(0,) * dim], np.array(nodes.shape[:-1])
    steps = (nodes[tuple(-np.eye(dim, dtype=int))] - first) / (sizes[:, None] - 1).clip(1)
    last_but_one = nodes[tuple(sizes - 2)]
    if np.abs(first + (sizes - 2) @ steps - last_but_one).max() > 0.01 * np.abs(steps).max():
        raise InputError("NIfTI needs evenly spaced nodes. Write a .nc or .csv file instead.")
    affine[:dim, :dim], affine[:dim, 3] = steps.T, first
    forms, axes = [affine.tolist()] * 2, list(range(dim))
    return {"forms": forms, "codes": [2, 0], "unit": None, "axes": axes, "rank": dim}


def write_nifti(path: PathLike, values: Array, header: Mapping[str, Any]) -> None:
    import nibabel

    single = tuple(axis for axis in range(header["rank"]) if axis not in header["axes"])
    cells, (sform, qform) = np.expand_dims(values, single), np.array(header["forms"])
    # The first version of the format counts voxels in 16 bits.
    kind = nibabel.Nifti1Image if max(cells.shape) < 2**15 else nibabel.Nifti2Image
    image: Any = kind(cells.astype(np.float32), None)
    image.set_qform(qform, header["codes"][1])
    image.set_sform(sform, header["codes"][0])
    image.header.set_xyzt_units(header["unit"])
    content = image.to_bytes()
    with atomic_write(path) as stream:
        stream.write(gzip.compress(content, 3) if str(path).lower().endswith(".gz") else content)
