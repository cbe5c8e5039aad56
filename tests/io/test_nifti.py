"""NIfTI files that nibabel writes and reads back."""

import nibabel
import numpy as np
import pytest
import torch
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

import manifold_eikonal as me
from manifold_eikonal.cli import main

TURN = Rotation.from_rotvec([0.2, -0.3, 0.4]).as_matrix()
AFFINES = {
    "flipped": from_matvec(np.array([[0, -2, 0], [0, 0, 1.5], [1, 0, 0]]), [90, -126, -72]),
    "oblique": from_matvec(TURN * [-1, 1.5, 2], [10, -20, 30]),
    "sheared": from_matvec(np.array([[1, 0.2, 0.4], [0, 1.5, -0.3], [0, 0, 2]]), [1, 2, 3]),
}
SHAPE = (7, 8, 6)


@pytest.fixture(autouse=True)
def coarse_maps(monkeypatch):
    monkeypatch.setattr("manifold_eikonal.spaces.grids._graph._MARCHED_NODES", 5000)


def saved(path, values, affine, intent=None):
    image = nibabel.Nifti1Image(np.asarray(values, np.float32), affine)
    image.header.set_xyzt_units("mm")
    if intent:
        image.header.set_intent(intent, (3,))
    image.to_filename(path)
    return str(path)


def places(affine):
    return apply_affine(affine, np.moveaxis(np.indices(SHAPE), 0, -1))


@pytest.mark.parametrize("name", AFFINES)
def test_costs_are_read_in_world_coordinates(tmp_path, name):
    x = places(AFFINES[name])
    costs = me.from_costs(saved(tmp_path / "a.nii.gz", np.full(SHAPE, 2), AFFINES[name]))
    truth = 2 * np.linalg.norm(x - x[1, 2, 0], axis=-1)
    found = me.distance_map(costs, [x[1, 2, 0]])
    np.testing.assert_allclose(found.points, x, atol=1e-4)
    np.testing.assert_allclose(found.distance, truth, rtol=5e-3, atol=1e-4)
    end = torch.tensor(x[5, 6, 4], requires_grad=True)
    path = me.shortest_path(costs, x[1, 2, 0], end)
    path.length.backward()
    assert path.length.item() == pytest.approx(truth[5, 6, 4], rel=1e-4)
    np.testing.assert_allclose(end.grad, 4 * (x[5, 6, 4] - x[1, 2, 0]) / truth[5, 6, 4], atol=5e-3)
    assert costs.facts["coordinate_units"] == ["mm"] * 3


@pytest.mark.parametrize("name", AFFINES)
def test_the_command_writes_on_the_voxels_of_its_input(tmp_path, name):
    affine, seeds, index = AFFINES[name], np.zeros(SHAPE), np.indices(SHAPE)
    seeds[1, 2, 3] = 1
    image = saved(tmp_path / "t1.nii.gz", 3 * index[0], affine)
    # The mask is stored the other way round.
    turned = affine @ from_matvec(np.diag([-1, 1, 1]), [SHAPE[0] - 1, 0, 0])
    mask, out = saved(tmp_path / "seeds.nii", seeds[::-1], turned), str(tmp_path / "d.nii.gz")
    assert not main(["field", image, "--as", "image", "--sources", mask, "-o", out])
    result = nibabel.load(out)
    lifted = np.concatenate([places(affine), 3 * index[0][..., None]], -1)
    truth = np.linalg.norm(lifted - lifted[1, 2, 3], axis=-1)
    np.testing.assert_allclose(result.get_fdata(), truth, rtol=0.01, atol=1e-4)
    np.testing.assert_allclose(result.affine, affine, atol=1e-5)
    assert result.header.get_xyzt_units()[0] == "mm"


@pytest.mark.parametrize("name", ["flipped", "oblique"])
def test_a_mask_blocks_and_a_stride_keeps_the_place(tmp_path, name):
    affine, wall = AFFINES[name], np.zeros(SHAPE)
    wall[4] = 1
    volume, x = saved(tmp_path / "a.nii", np.ones(SHAPE), affine), places(affine)
    speeds = me.from_speeds(volume, blocked=saved(tmp_path / "b.nii", wall, affine), stride=2)
    found = me.distance_map(speeds, speeds.project([x[0, 2, 2]]))
    me.write_distance_map(tmp_path / "d.nii", found)
    result = nibabel.load(tmp_path / "d.nii")
    voxels = np.moveaxis(np.indices(result.shape), 0, -1)
    np.testing.assert_allclose(apply_affine(result.affine, voxels), found.points, atol=1e-4)
    assert np.isnan(result.get_fdata()).all((1, 2)).tolist() == [False, False, True, True]


@pytest.mark.parametrize("name", AFFINES)
def test_tensors_of_six_components(tmp_path, name):
    g, affine = np.array([[4, 1, 0.5], [1, 3, -1], [0.5, -1, 2]]), AFFINES[name]
    p, q = places(affine)[[0, 5], [1, 6], [0, 4]]

    def length(values, intent=None, **options):
        volume = np.broadcast_to(values, (*SHAPE, *np.shape(values)))
        space = me.from_tensors(saved(tmp_path / "t.nii", volume, affine, intent), **options)
        np.testing.assert_allclose(space.metric((p + q) / 2), g, atol=1e-4)
        return float(me.distance_map(space, [p], [q]).distance)

    truth = pytest.approx(np.sqrt((q - p) @ g @ (q - p)), rel=4e-3)
    assert length([g[np.tril_indices(3)]], "symmetric matrix", components="nifti") == truth
    assert (
        length(np.linalg.inv(g)[np.triu_indices(3)], components="xx,xy,xz,yy,yz,zz", invert=True)
        == truth
    )
    if name != "sheared":
        axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        assert length((axes.T @ g @ axes)[np.tril_indices(3)], components="dipy") == truth
    with pytest.raises(me.InputError, match="components="):
        length(g[np.triu_indices(3)])


def test_a_corner_of_the_box_is_outside_an_oblique_grid(tmp_path):
    costs = me.from_costs(saved(tmp_path / "a.nii", np.ones(SHAPE), AFFINES["oblique"]))
    corner = costs.bounds[:, 0]
    with pytest.raises(me.InputError, match="outside the oblique grid"):
        me.distance_map(costs, corner)
    assert me.distance_map(costs, costs.project(corner)).distance.isfinite().all()


def test_a_series_needs_a_band_and_a_cut_file_is_refused(tmp_path):
    series = saved(tmp_path / "a.nii.gz", np.ones((*SHAPE, 2)) * [1, 4], np.eye(4))
    with pytest.raises(me.InputError, match="band="):
        me.from_speeds(series)
    assert float(me.from_costs(series, band=2).norm([1, 1, 1], [1, 0, 0])) == pytest.approx(4)
    whole = saved(tmp_path / "b.nii", np.ones(SHAPE), np.eye(4))
    (tmp_path / "b.nii").write_bytes((tmp_path / "b.nii").read_bytes()[:600])
    with pytest.raises(me.InputError, match="not a readable NIfTI"):
        me.from_costs(whole)


def test_tensors_as_dipy_writes_them_are_along_the_voxels(tmp_path):
    affine = np.array([[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
    values = np.broadcast_to([1.7e-3, 0, 3e-4, 0, 0, 3e-4], (5, 5, 5, 1, 6))
    brain = me.from_tensors(saved(tmp_path / "t.nii", values, affine, 1005), invert=True)
    assert float(brain.norm([-2, 1, 2], [0, 1, 0])) == pytest.approx(1.7e-3**-0.5)


def test_a_pair_of_header_and_image(tmp_path):
    nibabel.Nifti1Pair(np.ones((4, 5, 6), np.float32), np.eye(4)).to_filename(tmp_path / "a.img")
    for name in ("a.img", "a.hdr"):
        assert me.from_image(tmp_path / name).bounds[:, 1].tolist() == [3, 4, 5]
