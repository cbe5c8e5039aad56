"""One rule for every writer: a file is whole or untouched, and is never one that was read."""

import functools
import mimetypes
import os
import re
import stat
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO

from manifold_eikonal._core._errors import InputError

PathLike = str | os.PathLike[str]

# Endings that name a format, beside those that Python knows.
_FORMATS = re.compile(
    r"\.(asc|ckpt|fgb|feather|geojson|gii|glb|gltf|gpkg|gpx|gz|h5ad|hdf5?|hdr|img|kml|la[sz]|map|mat"
    r"|msh|nii|np[yz]|obj|off|onnx|parquet|pcd|pkl|ply|prj|pt[h2]?|shp|stl|toml|vrt|vt[ikpu]|webp"
    r"|xls[mx]|ya?ml|zarr)"
)
_KNOWN = mimetypes.MimeTypes().types_map[True].keys() - {".bin", ".a", ".o", ".t"}
_OUTPUTS = ContextVar[Sequence[Path]]("outputs", default=())


def require_ending(path: PathLike | None, endings: Sequence[str]) -> None:
    """Refuse an ending that names another format than that of these `endings`."""
    ending = Path(path or "").suffix.lower()
    if ending not in endings and (ending in _KNOWN or _FORMATS.fullmatch(ending)):
        raise InputError(f"This result cannot be written as {ending}. End {path} in {endings[0]}.")


def _target(path: PathLike) -> Path:
    if (target := Path(path).expanduser()).is_dir() or str(path).endswith(os.sep):
        raise InputError(f"{path} is a folder. Give the name of a file in it.")
    return target


def _are_one(first: Path, second: Path) -> bool:
    return (
        first.samefile(second)
        if first.exists() and second.exists()
        else first.resolve() == second.resolve()
    )


@contextmanager
def writing(outputs: Collection[PathLike]) -> Iterator[None]:
    """Around a command. Its `outputs` must differ, and `note_read` refuses each of them."""
    targets = [target for target in map(_target, outputs) if not target.is_char_device()]
    for number, target in enumerate(targets):
        if any(_are_one(target, other) for other in targets[:number]):
            raise InputError(f"{target} is named for two results. Give each its own file.")
        folder = next(parent for parent in target.resolve().parents if parent.exists())
        if not (target.is_fifo() or (folder.is_dir() and os.access(folder, os.W_OK))):
            raise InputError(f"{target} cannot be written in {folder}. Choose another place.")
    token = _OUTPUTS.set(targets)
    try:
        yield
    finally:
        _OUTPUTS.reset(token)


def note_read(*files: PathLike) -> None:
    """Every reader says which files it reads."""
    for output in _OUTPUTS.get():
        if output.is_file() and any(_are_one(output, Path(file)) for file in files):
            raise InputError(f"{output} is an input of this command. Write to another file.")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a binary stream whose content replaces `path` once it is safely on disk."""
    target = _target(path)
    if target.is_char_device() or target.is_fifo():
        with target.open("wb") as stream:
            yield stream
        return
    target = target.resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
        # With that mode from the start, so that nobody else can open a private file meanwhile.
        with open(draft, "wb", opener=functools.partial(os.open, mode=mode or 0o666)) as stream:
            if mode is not None:
                draft.chmod(mode)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        kept = " The previous file is unchanged." if target.is_file() else ""
        raise OSError(
            error.errno,
            f"Could not write {path}: {error.strerror or error}.{kept} "
            "Free some space or choose another place.",
        ) from None
    finally:
        if draft.parent.is_dir():
            draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as stream:
        stream.write(text.encode())
