"""VTK's formats through PyVista, and Gmsh's through meshio."""

import contextlib
import io
import logging
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._core import Array, DataWarning, PathLike, atomic_write, warn
from manifold_eikonal.graphs import ranks_within, starts_of
from manifold_eikonal.io._files import cut_off, decode, needed_library, plain_text
from manifold_eikonal.spaces import Polygons

VTK_ENDINGS = (".vtk", ".vtp", ".vtu")
_PACKAGES = "pyvista meshio"
# VTK keeps a symmetric tensor as xx, yy, zz, xy, yz, xz.
_SYMMETRIC = [[0, 3, 5], [3, 1, 4], [5, 4, 2]]


def _in_file_order(surface: Any) -> tuple[Polygons, Array]:
    """The polygons and strips of a surface, and the cells that they came from, which ascend."""
    counts, corners = Polygons.of_padded(surface.faces)
    cells = surface["vtkOriginalCellIds"][surface.n_verts + surface.n_lines :]
    sizes, strips = Polygons.of_padded(surface.strips)
    first = np.repeat(starts_of(sizes)[:-1], sizes - 2) + ranks_within(sizes - 2)
    cells = np.append(cells[: len(counts)], np.repeat(cells[len(counts) :], sizes - 2))
    counts = np.append(counts, np.full(len(first), 3))
    corners = np.append(corners, strips[first[:, None] + np.arange(3)])
    order = np.argsort(cells, stable=True)
    index = np.repeat(starts_of(counts)[order], counts[order]) + ranks_within(counts[order])
    return Polygons(counts[order], corners[index]), cells[order]


def _surface(dataset: Any) -> Any:
    """Its points and its cells each have their `number` in the dataset."""
    cells = dataset.cast_to_unstructured_grid().copy(deep=False)
    cells.clear_data()
    cells.point_data["number"] = np.arange(cells.n_points)
    cells.cell_data["number"] = np.arange(cells.n_cells)
    if cells.max_cell_dimensionality == 3:
        cells = cells.extract_cells_by_type(
            [k for k in cells.distinct_cell_types if k.dimension == 3]
        )
    return cells.extract_surface(algorithm="dataset_surface")


def dataset_values(dataset: Any, name: str) -> Array:
    """A named array, for each point or for each face that `surface_of_dataset` gives."""
    if name in dataset.point_data or name not in dataset.cell_data:
        values = np.asarray(dataset[name])
    else:
        surface = _surface(dataset)
        owners = np.empty(surface["vtkOriginalCellIds"].max() + 1, int)
        owners[surface["vtkOriginalCellIds"]] = surface.cell_data["number"]
        values = np.asarray(dataset.cell_data[name])[owners[_in_file_order(surface)[1]]]
    return values[:, _SYMMETRIC] if values.shape[1:] == (6,) else values


def surface_of_dataset(dataset: Any, name: str) -> tuple[Array, Polygons | None]:
    """A PyVista dataset's points, in its own numbering, and the faces of its surface."""
    if not hasattr(dataset, "points"):
        dataset = dataset.combine()
    points = np.asarray(dataset.points, np.float64)
    if dataset.n_cells == 0:
        return points, None
    if dataset.max_cell_dimensionality == 3:
        warn(
            f"{name} is a volume mesh. Its surface is used, so no path passes through its inside.",
            DataWarning,
        )
    surface = _surface(dataset)
    counts, corners = _in_file_order(surface)[0]
    # Curved cells are cut at points that the file does not have.
    added = surface["vtkOriginalPointIds"] < 0
    numbers = np.where(added, len(points) + added.cumsum() - 1, surface.point_data["number"])
    return np.concatenate([points, surface.points[added]]), Polygons(counts, numbers[corners])


def _with_all_digits(file: Path, content: bytes) -> bytes:
    """Text whose points are declared double, so that VTK does not round them."""
    if re.search(rb"<\0?V\0?T\0?K\0?F", content[:2048]):
        content = decode(content, file).encode() if b"\0" in content[:8] else content
        points = rb'(<Points>\s*<DataArray(?=[^>]*format="ascii")[^>]*type=")Float32'
        return re.sub(points, rb"\1Float64", content)
    if re.search(rb"(?im)^\s*BINARY\s*$", content[:1024]):
        return content
    return re.sub(r"(?i)(POINTS\s+\d+\s+)float", r"\1double", plain_text(content, file)).encode()


@contextlib.contextmanager
def _scratch(ending: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, f"mesh{ending}")


@contextlib.contextmanager
def _quietly(pyvista: Any) -> Iterator[Any]:
    """VTK prints and logs its complaints, and returns whatever it got. They are caught instead."""

    def is_foreign(record: logging.LogRecord) -> bool:
        return "pyvista" not in record.pathname

    logging.root.addFilter(is_foreign)
    try:
        with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as caught:
            yield caught
    finally:
        logging.root.removeFilter(is_foreign)


def read_vtk(file: Path, content: bytes) -> tuple[Array, Polygons | None]:
    pyvista = needed_library("pyvista", f"Reading {file}", _PACKAGES)
    ending = Path(file.name.lower().removesuffix(".gz")).suffix
    with _scratch(ending) as copy, _quietly(pyvista) as caught:
        copy.write_bytes(_with_all_digits(file, content))
        dataset = pyvista.read(copy)
    if caught.events:
        raise cut_off(file, " ".join(caught.events[0].alert.split())[:120])
    return surface_of_dataset(dataset, str(file))


def surface_of_meshio(mesh: Any, name: str) -> tuple[Array, Polygons | None]:
    pyvista = needed_library("pyvista", f"Reading {name}", _PACKAGES)
    return surface_of_dataset(pyvista.from_meshio(type(mesh)(mesh.points, mesh.cells)), name)


def read_gmsh(file: Path, content: bytes) -> tuple[Array, Polygons | None]:
    meshio = needed_library("meshio", f"Reading {file}", _PACKAGES)
    if not re.search(rb"\$MeshFormat\s+\S+\s+1", content[:4096]):
        content = plain_text(content, file).encode()
    if b"$EndElements" not in content:
        raise cut_off(file, "it has no $EndElements, as Gmsh's files do")
    with _scratch(".msh") as copy, contextlib.redirect_stderr(io.StringIO()):
        copy.write_bytes(content)
        mesh = meshio.gmsh.read(copy)
    return surface_of_meshio(mesh, str(file))


def write_vtk(
    path: PathLike, vertices: Array, faces: Array | None, values: Mapping[str, Array]
) -> None:
    """With `values` `(n,)` on the vertices, in the format that the path's ending names."""
    pyvista, ending = needed_library("pyvista", f"Writing {path}"), Path(path).suffix.lower()
    make = pyvista.PolyData
    dataset = make(vertices) if faces is None else make.from_regular_faces(vertices, faces)
    dataset.point_data.update(dict(values))
    dataset.set_active_scalars(next(iter(values)))
    with _scratch(ending) as copy:
        (dataset.cast_to_unstructured_grid() if ending == ".vtu" else dataset).save(copy)
        with atomic_write(path) as stream:
            stream.write(copy.read_bytes())
