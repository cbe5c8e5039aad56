"""PCD, by pypcd4."""

import io
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.io._files import cut_off, needed_library, read_content
from manifold_eikonal.io.points._columns import Choice
from manifold_eikonal.spaces import Rows

_DATA = re.compile(rb"(?:^|(?<=[\r\n]))DATA +(\w+)[ \t]*(?:\r\n|[\r\n])")


def _header(text: bytes) -> dict[str, list[str]]:
    """As version 0.7 has it, with the defaults that older ones leave out."""
    lines = [line.split() for line in text.decode("ascii", "replace").splitlines()]
    given = {words[0]: words[1:] for words in lines if words and not words[0].startswith("#")}
    fields = given.pop("COLUMNS", None) or given["FIELDS"]
    each = {"SIZE": "4", "TYPE": "F", "COUNT": "1"}
    usual = {key: [value] * len(fields) for key, value in each.items()}
    shape = {"WIDTH": given.get("POINTS", []), "HEIGHT": ["1"]}
    header = {"FIELDS": fields, **usual, **shape, **given, "VERSION": ["0.7"]}
    return {"POINTS": [str(int(header["WIDTH"][0]) * int(header["HEIGHT"][0]))], **header}


def read_pcd(file: Path, choice: Choice) -> Rows:
    pypcd4 = needed_library("pypcd4", f"Reading {file}")
    parts = _DATA.split(read_content(file).removeprefix(b"\xef\xbb\xbf"), maxsplit=1)
    if len(parts) != 3:
        raise cut_off(file, "it has no line that starts with DATA")
    header, encoding, body = _header(parts[0]), parts[1], parts[2]
    if not {"x", "y", "z"} <= set(header["FIELDS"]):
        raise InputError(f"{file} has no fields x, y and z, only {', '.join(header['FIELDS'])}.")
    declared = zip(header["FIELDS"], header["TYPE"], header["SIZE"], strict=True)
    kinds = {name: kind.lower() + size for name, kind, size in declared}
    if encoding == b"ascii":
        # Declared double, so that text keeps all its digits. The library splits at single spaces.
        header |= {
            key: [value] * len(header["FIELDS"]) for key, value in (("SIZE", "8"), ("TYPE", "F"))
        }
        body = b"\n".join(b" ".join(line.split()) for line in body.splitlines() if line.strip())
    head = "".join(f"{key} {' '.join(words)}\n" for key, words in header.items()).encode()
    cloud = pypcd4.PointCloud.from_fileobj(io.BytesIO(head + b"DATA " + encoding + b"\n" + body))
    points, metadata = cloud.numpy(("x", "y", "z")), cloud.metadata
    if len(points) != metadata.points:
        raise cut_off(file, f"its header promises {metadata.points:,} points")
    # The library gives a field with a count as several, from `name__0000` on. `_` is padding.
    others = {own: own.partition("__")[0] for own in cloud.fields if own not in ("x", "y", "z")}
    extras = {
        "fields": {
            own: torch.from_numpy(cloud.pc_data[own].astype(kinds[name]))
            for own, name in others.items()
            if name in kinds
        },
        "kinds": [kinds[name] for name in "xyz"],
        "layout": {key: getattr(metadata, key) for key in ("width", "height", "viewpoint")},
    }
    return Rows(points, extras={"pcd": extras})


def pcd_bytes(rows: Rows, values: Mapping[str, Array], ending: str) -> bytes:
    pypcd4, stream = needed_library("pypcd4", "Writing PCD"), io.BytesIO()
    extras = (rows.extras or {}).get("pcd", {})
    kinds = extras.get("kinds", [rows.points.dtype] * 3)
    # Text may have had more digits than its declared type holds.
    rounded = np.stack([x.astype(kind) for x, kind in zip(rows.points.T, kinds, strict=True)], 1)
    fits = np.nanmax(np.abs(rounded - rows.points)) <= 1e-5 * np.nanstd(rows.points, 0).max()
    columns = {
        **dict(zip("xyz", (rounded if fits else rows.points).T, strict=True)),
        **{name: part.numpy() for name, part in extras.get("fields", {}).items()},
        **{name: part.astype(np.float32) for name, part in values.items()},
    }
    types = [part.dtype.type for part in columns.values()]
    cloud = pypcd4.PointCloud.from_points(list(columns.values()), tuple(columns), types)
    counts = Counter(name.partition("__")[0] for name in columns)
    firsts, own = np.cumsum([0, *counts.values()])[:-1], cloud.metadata
    joined = {"fields": tuple(counts), "count": tuple(counts.values())}
    joined |= {key: tuple(getattr(own, key)[k] for k in firsts) for key in ("size", "type")}
    cloud.metadata = own.derive(**joined, **extras.get("layout", {}))
    cloud.save(stream, pypcd4.Encoding.BINARY)
    return stream.getvalue()
