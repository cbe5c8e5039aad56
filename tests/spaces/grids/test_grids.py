import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rasterio.transform import Affine
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.training._config import terrain_from_config
from scripts.problems.measuring import REFERENCE, read_truth
from tests.examples import double, hills, relative_l2, train, write_raster


def _heights(manifold, shape):
    ticks = [
        torch.linspace(*side, n, dtype=torch.float64)
        for side, n in zip(manifold.bounds.tolist(), shape, strict=True)
    ]
    return manifold.immerse(torch.stack(torch.meshgrid(ticks, indexing="ij"), -1))[..., 2].numpy()


@given(st.integers(2, 9), st.integers(2, 9), st.integers(0, 99))
def test_the_surface_passes_through_the_nodes(rows, columns, seed):
    grid = np.random.default_rng(seed).normal(size=(rows, columns))
    np.testing.assert_allclose(
        _heights(me.from_heights(grid, (2, 0.5)), grid.shape), grid, atol=1e-10
    )


def test_a_cubic_has_its_exact_curvature():
    x, y = np.meshgrid(np.arange(7) / 3, np.arange(9) / 4, indexing="ij")
    grid = me.from_heights(x**3 - x * y**2, (1 / 3, 1 / 4))
    formula = me.from_formula(["x", "y", "x^3 - x*y^2"], {"x": [0, 2], "y": [0, 2]})
    assert_close(
        grid.ricci_scalar(grid.sample(20, seed=0)), formula.ricci_scalar(grid.sample(20, seed=0))
    )


def test_unit_speed_with_unequal_spacing():
    field = train(me.from_speeds(np.ones((11, 21)), (0.2, 0.05)), 2, "evaluation.pairs=4")
    assert_close(
        field.distance([[0.13, 0.27], [0, 0]], [[0.43, 0.67], [2, 1]]), double([0.5, math.sqrt(5)])
    )


def test_a_speed_gradient_in_three_dimensions():
    speeds = np.broadcast_to(np.linspace(1, 3, 21), (5, 5, 21))
    found = me.shortest_path(
        me.from_speeds(speeds, (0.25, 0.25, 0.1)), [0, 0, 0], [1, 0.5, 1]
    ).length
    assert float(found) == pytest.approx(math.acosh(1 + 2.25 / 4), rel=1e-4)


def test_jacksboro_matches_the_reference():
    p, q, true = (part[::16] for part in read_truth(REFERENCE / "jacksboro.csv"))
    assert (
        relative_l2(me.shortest_path(terrain_from_config(None), p, q, starts=4).length, true) < 1e-3
    )


@pytest.mark.slow
def test_units_offsets_and_integers_do_not_matter():
    metres = (400 * hills()).astype(np.int16)
    grids = (
        me.from_heights(metres, 100, origin=(500000, 4000000)),
        me.from_heights(metres / 1000, 0.1),
    )
    first, second = (
        train(
            m,
            100,
            "optimizer=adam",
            "anchors.count=300",
            "sampler.batch_size=256",
            "evaluation.pairs=32",
        )
        for m in grids
    )
    assert first.metrics["relative_l2"] == pytest.approx(second.metrics["relative_l2"], rel=0.01)
    assert first.metrics["relative_l2"] < 3e-2


def test_array_files(tmp_path):
    grid = hills(5, 4)
    np.save(tmp_path / "a.npy", grid)
    np.savez(tmp_path / "a.npz", z=grid, spacing=[1, 2])
    np.savetxt(tmp_path / "a.csv", grid, delimiter=",")
    (tmp_path / "b.csv").write_text(
        (tmp_path / "a.csv").read_text().replace(",", ";").replace(".", ","), "utf-16"
    )
    for file in tmp_path.iterdir():
        np.testing.assert_allclose(_heights(me.from_heights(file), grid.shape), grid, atol=1e-10)


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.asc", "AAIGrid")])
def test_georeferenced_files_are_north_up_with_centred_pixels(tmp_path, name, driver):
    values = np.arange(30.0).reshape(5, 6) ** 2
    values[0], values[:, 0] = -9999, -9999
    path = write_raster(
        tmp_path / name,
        values,
        Affine(30, 0, 500000, 0, -30, 4000150),
        "EPSG:32633",
        driver,
        nodata=-9999,
    )
    with pytest.warns(me.DataWarning, match="Trimmed"):
        terrain = me.from_heights(path)
    assert terrain.bounds.tolist() == [[500045, 500165], [4000015, 4000105]]
    assert float(terrain.immerse([500075, 4000105])[2]) == pytest.approx(values[1, 2])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_ascii_grids_saved_on_windows(tmp_path, encoding):
    text = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 10\n1 2\n3 4\n"
    (tmp_path / "a.asc").write_text(text, encoding)
    assert me.from_heights(tmp_path / "a.asc").immerse([15, 15])[2] == pytest.approx(2)


def test_degrees_give_metres(tmp_path):
    path = write_raster(
        tmp_path / "a.tif", np.ones((12, 12)), Affine(0.1, 0, 10, 0, -0.1, 60.6), "EPSG:4326"
    )
    # At 60° north, a degree of WGS 84 is 55,800 m eastward and 111,412 m northward.
    for manifold in (me.from_heights(path), me.from_speeds(path)):
        assert_close(
            manifold.metric([10.5, 60]).diagonal().sqrt(),
            double([55800, 111412]),
            rtol=2e-5,
            atol=0,
        )


def test_holes():
    plane = np.add.outer(np.arange(30.0), 2 * np.arange(30.0))
    holed = plane.copy()
    holed[10:12, 10:12] = np.nan
    with pytest.warns(me.DataWarning, match="Filled 4"):
        np.testing.assert_allclose(_heights(me.from_heights(holed), plane.shape), plane, atol=1e-9)
    holed[10:20, 10:20] = np.nan
    with pytest.warns(me.DataWarning, match="100 missing cells are obstacles.*max_hole=100"):
        walled = me.from_heights(holed)
    with pytest.raises(me.InputError, match="inside an obstacle"):
        me.shortest_path(walled, [15, 15], [0, 0])
    with pytest.warns(me.DataWarning, match="Filled 100"):
        me.from_heights(holed, max_hole=100)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: me.from_speeds([[0, 0], [0, 0]]), "no free space"),
        (lambda: me.from_speeds(np.ones((3, 4)), blocked=np.zeros((4, 3))), r"\(4, 3\).*\(3, 4\)"),
        (lambda: me.from_speeds([[1, -2], [1, 1]]), r"cell \(0, 1\) is -2"),
        (lambda: me.from_heights(np.ones(5)), "2 axes"),
        (lambda: me.from_heights(np.ones((3, 3)), (1, -1)), "positive"),
        (lambda: me.from_heights(np.broadcast_to(0, (10**5, 10**5))), "limit"),
        (lambda: me.from_heights("missing.tif"), "does not exist"),
    ],
)
def test_bad_grids_are_named(make, message):
    with pytest.raises(me.InputError, match=message):
        make()


def test_tightening_takes_over_where_newton_fails(monkeypatch):
    def stuck(space, paths, tolerance, iterations):
        return paths, paths.new_zeros(len(paths), dtype=bool), 0

    monkeypatch.setattr("manifold_eikonal.geodesics._shortening.relax", stuck)
    path = me.shortest_path(me.from_speeds(np.full((9, 9), 2.0)), [0.3, 1], [7.3, 4.1])
    assert path.converged and path.length == pytest.approx(np.hypot(7, 3.1) / 2, rel=1e-4)
