import math

import nibabel
import numpy as np
import pytest
import torch
import trimesh
from torch.testing import assert_close

import manifold_eikonal as me
from tests.examples import cube, double
from tests.spaces.meshes.shapes import cylinder, folded_strip, holed_sheet, unfolded

pytestmark = pytest.mark.filterwarnings("ignore::manifold_eikonal.DataWarning")
CORNERS, QUADS = cube()
TRIANGLES = np.vstack([QUADS[:, :3], QUADS[:, [0, 2, 3]]])


def across(mesh):
    return float(me.shortest_path(mesh, [0, 0, 0], [1, 1, 1]).length)


def test_a_cube_and_a_path_on_its_surface():
    path = me.shortest_path(
        me.from_mesh(*cube()), [[0, 0, 0], [0.5, 0.5, 0]], [[1, 1, 1], [0.5, 0.5, 1]]
    )
    assert_close(path.length, double([math.sqrt(5), 2]))
    assert_close((path.points - 0.5).abs().amax(-1), torch.full((2, 65), 0.5).double())


def test_a_cylinder_is_welded_and_keeps_its_numbering():
    vertices, faces = cylinder()
    with pytest.warns(me.DataWarning, match="welded 3 "):
        mesh = me.from_mesh(vertices, faces)
    assert np.array_equal(mesh.vertices, vertices)
    side = 2 * math.sin(math.pi / 24)
    found = me.shortest_path(mesh, mesh.vertices[3], mesh.vertices[[3 * 9 + 2, 3 * 22 + 1]]).length
    assert_close(found, double([math.hypot(8 * side, 2), math.hypot(3 * side, 1)]))


def test_a_path_goes_round_a_hole():
    found = me.shortest_path(me.from_mesh(*holed_sheet()), [0.3, 1.4, 0], [2.8, 1.5, 0]).length
    assert float(found) == pytest.approx(math.hypot(0.7, 0.4) + 1 + math.hypot(0.8, 0.5))


def test_a_folded_strip_unfolds():
    mesh = me.from_mesh(*folded_strip())
    p, q = mesh.sample(200, seed=0).chunk(2)
    true = np.linalg.norm(unfolded(p.numpy()) - unfolded(q.numpy()), axis=1)
    np.testing.assert_allclose(me.shortest_path(mesh, p, q, 2).length, true, rtol=1e-4)


@pytest.mark.parametrize(
    ("extra", "faces"),
    [
        ([[9, 9, 9]], TRIANGLES),
        ([], np.vstack([TRIANGLES, TRIANGLES[:3], [[0, 0, 1]]])),
        ([], np.vstack([TRIANGLES[:5, ::-1], TRIANGLES[5:]])),
        ([[0, 0, 0.5]], np.vstack([TRIANGLES[1:], [[0, 8, 3], [8, 1, 3], [0, 1, 8]]])),
        ([[0, 1e-9, 0.5]], np.vstack([TRIANGLES[1:], [[0, 8, 3], [8, 1, 3], [0, 1, 8]]])),
        ([[-1, -1, 0.5]], np.vstack([TRIANGLES, [[0, 1, 8]]])),
    ],
    ids=["unused", "duplicate", "flipped", "no area", "sliver", "fin"],
)
def test_flaws_do_not_change_the_distance(extra, faces):
    assert across(me.from_mesh([*CORNERS, *extra], faces)) == pytest.approx(math.sqrt(5))


def test_separate_parts_are_inf_apart():
    with pytest.warns(me.DataWarning, match="2 separate parts"):
        mesh = me.from_mesh([*CORNERS, *CORNERS + 2], [*QUADS, *QUADS + 8])
    found = me.shortest_path(mesh, [2, 2, 2], [[0, 0, 0], [3, 3, 3]]).length
    assert_close(found, double([math.inf, math.sqrt(5)]))


def _save(path):
    if path.suffix == ".gii":
        parts = [(np.float32(CORNERS), "pointset"), (np.int32(TRIANGLES), "triangle")]
        nibabel.save(
            nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(*p) for p in parts]), path
        )
    elif path.suffix == ".pial":
        nibabel.freesurfer.write_geometry(path, CORNERS, TRIANGLES)
    elif path.suffix == ".glb":
        scene = trimesh.Scene()
        scene.add_geometry(
            trimesh.Trimesh(2 * CORNERS, TRIANGLES), transform=np.diag([0.5] * 3 + [1])
        )
        scene.export(path)
    else:
        trimesh.Trimesh(CORNERS, TRIANGLES).export(path)
    return path


@pytest.mark.parametrize("ending", ["obj", "ply", "stl", "off", "glb", "gii", "pial"])
def test_files_are_read_whole_or_refused(tmp_path, ending):
    path = _save(tmp_path / f"cube.{ending}")
    mesh = me.from_mesh(path)
    assert across(mesh) == pytest.approx(math.sqrt(5))
    assert ending == "stl" or np.array_equal(mesh.vertices, CORNERS)
    path.write_bytes(path.read_bytes().rstrip()[: -3 if ending == "obj" else -20])
    with pytest.raises(me.InputError, match="cut off"):
        me.from_mesh(path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: me.from_mesh([], []), "empty"),
        (lambda: me.from_mesh(CORNERS), "point cloud"),
        (lambda: me.from_mesh(np.where(CORNERS == 1, np.nan, 0), QUADS), "Vertex 1 has a NaN"),
        (lambda: me.from_mesh(CORNERS, QUADS + 1), "index 8, which is out of range"),
        (lambda: me.shortest_path(me.from_mesh(*cube()), [0, 0, 0], [0.5] * 3), "0.5 away"),
        (lambda: me.from_mesh(*cube()).christoffel([0, 0, 0]), "cannot offer"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(me.InputError, match=message):
        make()


@pytest.mark.filterwarnings("ignore:.*repaired")
def test_an_stl_file_keeps_its_own_numbering(tmp_path):
    box = trimesh.creation.box()
    box.export(tmp_path / "box.stl")
    assert (
        me.from_mesh(tmp_path / "box.stl").vertices.tolist()
        == box.triangles.reshape(-1, 3).tolist()
    )
