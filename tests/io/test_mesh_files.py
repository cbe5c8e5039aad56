"""Mesh files as other programs and locales write them."""

import gzip
import math
import struct

import meshio
import numpy as np
import pytest
import pyvista
from numpy.testing import assert_allclose, assert_array_equal

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from tests.examples import cube, untrained
from tests.spaces.meshes.shapes import plate

pytestmark = pytest.mark.filterwarnings("ignore::manifold_eikonal.DataWarning")
FAR = np.array([5e5 + 0.1, 5e6 + 0.1, 0])
# A concave face, and a triangle beside it.
CORNERS = np.array([[3, 0], [3, 1], [1, 1], [1, 3], [0, 3], [0, 0], [4, 0]]) @ np.eye(2, 3) + FAR
FACES = [[0, 1, 2, 3, 4, 5], [0, 6, 1]]


def _rows(rows):
    return "".join(" ".join(map(repr, row)) + "\n" for row in rows)


def _ply_header(form, kind):
    return (
        f"ply\nformat {form} 1.0\ncomment Größe\nelement vertex 7\n"
        + "".join(f"property {kind} {axis}\n" for axis in "xyz")
        + "element face 2\nproperty list uchar int vertex_indices\nproperty uchar red\nend_header\n"
    )


def _binary_ply(order):
    form = {"<": "binary_little_endian", ">": "binary_big_endian"}[order]
    faces = [struct.pack(f"{order}B{len(face)}iB", len(face), *face, 9) for face in FACES]
    points = CORNERS.astype(f"{order}f8").tobytes()
    return b"".join([_ply_header(form, "double").encode("latin-1"), points, *faces])


POINTS, PADDED = _rows(CORNERS.tolist()), _rows([len(face), *face] for face in FACES)
TEXTS = {
    "a.obj": "".join(f"v {row}\n" for row in POINTS.splitlines()) + "f 1 2 3 4 5 6\nf 1/1 -1 2\n",
    "a.off": f"OFF # Größe\n7 2 0\n{POINTS}{PADDED}",
    "a.ply": _ply_header("ascii", "float") + POINTS + PADDED.replace("\n", " 9\n"),
    "undeclared.ply": _ply_header("ascii", "float") + POINTS + PADDED.replace("\n", " 9 1 1\n"),
    "a.vtk": "# vtk DataFile Version 3.0\nGröße\nASCII\nDATASET POLYDATA\nPOINTS 7 float\n"
    f"{POINTS}POLYGONS 2 11\n{PADDED}",
}
SAVED = {
    "latin-1": lambda text: text.encode("latin-1"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "commas": lambda text: text.replace(".1", ",1").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def _check(source, *faces):
    mesh = me.from_mesh(source, *faces)
    assert_array_equal(mesh.vertices, CORNERS)
    found = me.shortest_path(mesh, CORNERS[[0, 6]], CORNERS[3], 2).length
    assert_allclose(found, [math.sqrt(5) + 2, math.sqrt(10) + 2], rtol=1e-6)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", TEXTS)
def test_text_keeps_its_polygons_and_its_digits(tmp_path, name, saved):
    (tmp_path / name).write_bytes(SAVED[saved](TEXTS[name]))
    _check(tmp_path / name)


@pytest.mark.parametrize("order", "<>")
def test_binary_ply_with_mixed_faces(tmp_path, order):
    (tmp_path / "a.ply").write_bytes(_binary_ply(order))
    _check(tmp_path / "a.ply")


@pytest.mark.parametrize("ending", ["vtk", "vtp", "vtu"])
def test_vtk_files_and_objects(tmp_path, ending):
    surface = pyvista.PolyData.from_irregular_faces(CORNERS, FACES)
    dataset = surface.cast_to_unstructured_grid() if ending == "vtu" else surface
    dataset.save(path := tmp_path / f"a.{ending}")
    _check(path)
    _check(dataset)
    _check(surface.points, surface.faces)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(me.InputError, match="cut off"):
        me.from_mesh(path)


def test_text_xml_keeps_its_digits(tmp_path):
    pyvista.PolyData.from_irregular_faces(CORNERS, FACES).save(tmp_path / "a.vtp", binary=False)
    (tmp_path / "b.vtp").write_text((tmp_path / "a.vtp").read_text().replace("Float64", "Float32"))
    _check(tmp_path / "b.vtp")


def test_strips():
    flat = pyvista.PolyData.from_regular_faces(*plate()).strip()
    assert me.shortest_path(me.from_mesh(flat), [0, 0, 0], [1, 0.75, 0]).length == pytest.approx(
        1.25
    )


@pytest.mark.parametrize("saved", ["latin-1", "windows", "commas"])
def test_text_stl(tmp_path, saved):
    facet = "".join(f"VERTEX {row}\n" for row in _rows(CORNERS[[0, 6, 1]].tolist()).splitlines())
    text = f"solid Größe vertex\nfacet normal 0 0 1\nouter loop\n{facet}endloop\nendfacet\nendsolid"
    (tmp_path / "a.stl").write_bytes(SAVED[saved](text))
    assert_array_equal(me.from_mesh(tmp_path / "a.stl").vertices, CORNERS[[0, 6, 1]])


@pytest.mark.parametrize(
    ("name", "kind"), [("a.msh", "gmsh22"), ("b.msh", "gmsh"), ("a.vtu", None)]
)
@pytest.mark.parametrize("binary", [False, True])
def test_a_volume_gives_its_surface(tmp_path, name, kind, binary):
    corners, quads = cube()
    halves = np.concatenate([quads[:, :3], quads[:, [0, 2, 3]]])
    solid = meshio.Mesh([[0.5] * 3, *corners], [("tetra", np.insert(halves + 1, 0, 0, axis=1))])
    meshio.write(tmp_path / name, solid, kind, binary=binary)
    with pytest.warns(me.DataWarning, match="volume mesh"):
        mesh = me.from_mesh(tmp_path / name)
    found = me.shortest_path(mesh, mesh.vertices[1], mesh.vertices[8]).length
    assert float(found) == pytest.approx(math.sqrt(5))


@pytest.mark.parametrize("ending", ["ply", "vtk", "vtp", "vtu"])
def test_results_keep_far_vertices_in_place(tmp_path, ending):
    vertices, faces = plate(40, 4, (5e5, 5e6))
    untrained(me.from_mesh(vertices, faces)).save(tmp_path / "model.pt")
    main(["field", str(tmp_path), "--source", "0", "-o", str(path := tmp_path / f"d.{ending}")])
    written = meshio.read(path) if ending == "ply" else pyvista.read(path)
    assert_array_equal(written.points, vertices)
    assert_array_equal(me.from_mesh(path).faces, faces)
    assert written.point_data["distance"][-1] == pytest.approx(math.sqrt(32), rel=0.1)
