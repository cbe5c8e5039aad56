"""LAS and LAZ, by laspy."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pyproj import CRS
from pyproj.exceptions import CRSError

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.io._files import cut_off, needed_library, too_large
from manifold_eikonal.io.ground import System, on_ground
from manifold_eikonal.io.points._columns import Choice
from manifold_eikonal.io.points._geokeys import system_of
from manifold_eikonal.spaces import Rows

_MOST_POINTS = 10**8
_LASPY = '"laspy[lazrs]"'
# LAS 1.4 counts the scan angle in so many degrees, where earlier versions have whole ones.
_ANGLE_STEP = 0.006


def _chosen(scan: Any, classes: Any, file: Path) -> Array:
    """`(n,)`. The format says to treat a withheld point as deleted."""
    kept, own = ~np.asarray(scan.withheld, bool), np.asarray(scan.classification)
    present = ", ".join(map(str, np.unique(own[kept])))
    if classes is None and "," in present:
        warn(
            f"{file} has classes {present}, and all are used. The ground alone is classes=[2].",
            DataWarning,
        )
    if classes is not None and kept.any() and not (kept := kept & np.isin(own, classes)).any():
        raise InputError(f"{file} has no point of class {classes}. It has {present}.")
    return kept


def read_las(file: Path, choice: Choice) -> Rows:
    """The `classes` are ASPRS's, in which 2 is the ground. Rows are numbered after choosing.

    Heights come in the unit of x and y, or beside degrees in metres.
    """
    with needed_library("laspy", f"Reading {file}", _LASPY).open(file) as reader:
        if (promised := reader.header.point_count) > _MOST_POINTS:
            raise too_large(file)
        scan = reader.read()
    if len(scan) != promised:
        raise cut_off(file, f"its header promises {promised:,} points")
    (crs, height), kept = system_of(scan.header, file), _chosen(scan, choice.classes, file)
    points, system = np.array(scan.xyz)[kept], None if crs is None else System(crs)
    metres = 1.0 if system is None or system.angular else system.unit
    factor = (height or metres) / metres if system else 1.0
    points[:, 2] *= factor
    fields = {n: np.array(scan[n])[kept] for n in list(scan.point_format.dimension_names)[3:]}
    if "scan_angle_rank" in fields:
        fields["scan_angle"] = np.rint(fields.pop("scan_angle_rank") / _ANGLE_STEP).astype(np.int16)
    extras = {
        "fields": {name: torch.from_numpy(part) for name, part in fields.items() if part.any()},
        "gps_time_type": int(scan.header.global_encoding.gps_time_type),
        "scales": scan.header.scales.tolist(),
        "offsets": scan.header.offsets.tolist(),
        # Where the CRS alone would not tell the heights' unit, they are written as converted.
        "height_factor": factor if system and system.vertical else 1.0,
    }
    ground = {} if system is None else on_ground(system, points, [0, 1, 2], metres)
    return Rows(
        points,
        crs=None if crs is None else crs.to_wkt(),
        **ground,
        extras={"las": extras},
        coordinate_units=[system.unit_name] * 3 if system and not system.angular else None,
    )


def _as_wkt1(wkt: str) -> str:
    """LAS 1.4 asks for this version, in which a few systems cannot be said."""
    try:
        return CRS(wkt).to_wkt("WKT1_GDAL")
    except CRSError:
        return wkt


def las_bytes(rows: Rows, values: Mapping[str, Array], ending: str) -> bytes:
    """Each of the `values` is an extra dimension. LAS has no way to hold a point with NaN."""
    laspy, stream = needed_library("laspy", "Writing LAS", _LASPY), io.BytesIO()
    real, extras = np.isfinite(rows.points).all(1), (rows.extras or {}).get("las", {})
    points = rows.points[real] / np.array([1, 1, extras.get("height_factor", 1)])
    fields = {name: part.numpy() for name, part in extras.get("fields", {}).items()}
    header = laspy.LasHeader(
        point_format=8 if "nir" in fields else 7 if fields.keys() & {"red", "green", "blue"} else 6,
        version="1.4",
    )
    header.global_encoding.gps_time_type = laspy.header.GpsTimeType(extras.get("gps_time_type", 0))
    offsets = np.floor(points.min(0))
    spans = (points.max(0) - offsets).clip(1e-3)
    header.offsets = extras.get("offsets", offsets)
    header.scales = extras.get("scales", 10 ** np.ceil(np.log10(spans / 2e9)))
    fields |= {name: part.astype(np.float64) for name, part in values.items()}
    for name in [name for name in fields if name not in header.point_format.dimension_names]:
        header.add_extra_dim(
            laspy.ExtraBytesParams(name, np.dtype((fields[name].dtype, fields[name].shape[1:])))
        )
    if rows.crs:
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(_as_wkt1(rows.crs)))
        header.global_encoding.wkt = True
    scan, once = laspy.LasData(header), np.ones(len(rows.points), np.uint8)
    scan.x, scan.y, scan.z = points.T
    for name, part in {"return_number": once, "number_of_returns": once, **fields}.items():
        scan[name] = part[real]
    scan.write(stream, do_compress=ending == ".laz")
    return stream.getvalue()
