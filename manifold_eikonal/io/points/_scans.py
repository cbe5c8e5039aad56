"""PCD by pypcd4, and LAS and LAZ by laspy."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from pyproj import CRS

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.io._files import cut_off, needed_library, read_content, too_large
from manifold_eikonal.io.points._columns import Choice
from manifold_eikonal.spaces import Rows

_MOST_POINTS = 10**8
_LASPY = '"laspy[lazrs]"'


def read_pcd(file: Path, choice: Choice) -> Rows:
    pypcd4, content = needed_library("pypcd4", f"Reading {file}"), read_content(file)
    head, mark, body = content.removeprefix(b"\xef\xbb\xbf").partition(b"DATA ascii")
    if mark:
        # Declared double, so that text keeps all its digits.
        lines = head.splitlines()
        fields = next(len(line.split()) - 1 for line in lines if line.startswith(b"SIZE"))
        wide = {b"SIZE": b"SIZE" + b" 8" * fields, b"TYPE": b"TYPE" + b" F" * fields}
        # The library splits rows at single spaces.
        rows = [b" ".join(line.split()) for line in body.splitlines() if line.strip()]
        header = [wide.get(line[:4], line) for line in lines if line.strip()]
        content = b"\n".join([*header, mark, *rows])
    cloud = pypcd4.PointCloud.from_fileobj(io.BytesIO(content))
    if not {"x", "y", "z"} <= set(cloud.fields):
        raise InputError(f"{file} has no fields x, y and z, only {', '.join(cloud.fields)}.")
    points = cloud.numpy(("x", "y", "z"))
    if len(points) != cloud.metadata.points:
        raise cut_off(file, f"its header promises {cloud.metadata.points:,} points")
    return Rows(points)


def pcd_bytes(rows: Rows, values: Mapping[str, Array], ending: str) -> bytes:
    pypcd4, stream = needed_library("pypcd4", "Writing PCD"), io.BytesIO()
    columns = [*rows.points.T, *(part.astype(np.float32) for part in values.values())]
    kinds = [part.dtype.type for part in columns]
    cloud = pypcd4.PointCloud.from_points(columns, ("x", "y", "z", *values), kinds)
    cloud.save(stream, pypcd4.Encoding.BINARY)
    return stream.getvalue()


def _require_lengths(crs: CRS | None, file: Path) -> None:
    if crs is not None and crs.is_geographic:
        raise InputError(
            f"{file} is in degrees of longitude and latitude, which are no lengths. Project it "
            "first, as with pdal translate -f reprojection."
        )


def read_las(file: Path, choice: Choice) -> Rows:
    """The `classes` are ASPRS's, in which 2 is the ground. Rows are numbered after choosing."""
    with needed_library("laspy", f"Reading {file}", _LASPY).open(file) as reader:
        if reader.header.point_count > _MOST_POINTS:
            raise too_large(file)
        promised, crs, scan = reader.header.point_count, reader.header.parse_crs(), reader.read()
    if len(scan) != promised:
        raise cut_off(file, f"its header promises {promised:,} points")
    _require_lengths(crs, file)
    points, classes = np.array(scan.xyz), np.asarray(scan.classification)
    if crs is not None and len(axes := crs.axis_info) == 3:
        points[:, 2] *= axes[2].unit_conversion_factor / axes[0].unit_conversion_factor
        crs = crs if axes[2].unit_name == axes[0].unit_name else crs.to_2d()
    present = ", ".join(map(str, np.unique(classes)))
    kept = np.isin(classes, classes if choice.classes is None else choice.classes)
    if len(kept) and not kept.any():
        raise InputError(f"{file} has no point of class {choice.classes}. It has {present}.")
    if choice.classes is None and "," in present:
        warn(
            f"{file} has classes {present}, and all are used. The ground alone is classes=[2].",
            DataWarning,
        )
    return Rows(points[kept], crs=crs and crs.to_wkt())


def las_bytes(rows: Rows, values: Mapping[str, Array], ending: str) -> bytes:
    """Each of the `values` is an extra dimension. LAS has no way to hold a point with NaN."""
    laspy, stream = needed_library("laspy", "Writing LAS", _LASPY), io.BytesIO()
    real = np.isfinite(rows.points).all(1)
    points, header = rows.points[real].astype(float), laspy.LasHeader(point_format=6, version="1.4")
    header.offsets = np.floor(points.min(0))
    header.scales = np.full(3, 10 ** np.ceil(np.log10((points - header.offsets).max() / 2e9)))
    header.add_extra_dims([laspy.ExtraBytesParams(name, np.float64) for name in values])
    if rows.crs:
        header.add_crs(CRS.from_wkt(rows.crs))
    scan = laspy.LasData(header)
    scan.x, scan.y, scan.z = points.T
    for name, part in values.items():
        scan[name] = part[real]
    scan.write(stream, do_compress=ending == ".laz")
    return stream.getvalue()
