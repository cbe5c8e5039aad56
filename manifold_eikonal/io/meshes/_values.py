"""Values for a mesh's vertices or faces, from a file of their own or from the mesh's."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._core import Array, InputError, PathLike, atomic_write
from manifold_eikonal.io._files import cut_off, existing_file, needed_library, plain_text
from manifold_eikonal.io.meshes._vtk import VTK_ENDINGS


def _from_file(file: Path, vertices: int) -> Any:
    import nibabel

    name = file.name.lower()
    if name.endswith(".npy"):
        return np.load(file, allow_pickle=False)
    if name.endswith((".gii", ".gii.gz")):
        return nibabel.gifti.GiftiImage.from_filename(file).darrays[0].data
    if name.endswith(".label"):
        return np.isin(np.arange(vertices), nibabel.freesurfer.read_label(file))
    return np.loadtxt(plain_text(file.read_bytes(), file).splitlines())


def mesh_values(given: Any, option: str, mesh: Any, vertices: int) -> Any:
    """An array as it is, or the one that a path names, or a name in the `mesh`'s own VTK data."""
    if not isinstance(given, str | os.PathLike):
        return given
    if not Path(given).expanduser().is_file():
        if isinstance(mesh, str | os.PathLike) and Path(mesh).suffix.lower() in VTK_ENDINGS:
            mesh = needed_library("pyvista", f"Reading {mesh}").read(existing_file(mesh))
        if names := getattr(mesh, "array_names", None):
            if given not in names:
                raise InputError(f"{option}={given} is no file, nor one of {', '.join(names)}.")
            return np.asarray(mesh[given])
    file = existing_file(given)
    try:
        return _from_file(file, vertices)
    except InputError:
        raise
    except Exception as error:
        raise cut_off(file, f"{option} needs numbers ({str(error)[:80]})") from None


def write_gifti(path: PathLike, values: dict[str, Array]) -> None:
    """A map for each of the named `values` `(n,)`, to lay over the surface. NaN is no value."""
    from nibabel import gifti

    maps = [
        gifti.GiftiDataArray(
            np.float32(np.where(np.isinf(part), np.nan, part)), meta={"Name": name}
        )
        for name, part in values.items()
    ]
    with atomic_write(path) as stream:
        stream.write(gifti.GiftiImage(darrays=maps).to_bytes())
