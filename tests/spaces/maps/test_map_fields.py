"""A field on two rooms with no door between them, one of which has a wall in it."""

import json
import math

import numpy as np
import pytest
import rasterio
import torch
from matplotlib.image import imread

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from manifold_eikonal.geometry._manifold import space_of
from tests.examples import train, untrained, wall_with_gap

WEST, EAST, CLOSET = [10.5, 2], [13.5, 2], [23, 10]


@pytest.fixture(scope="module")
def field():
    blocked = wall_with_gap()
    blocked[21] = True
    return train(me.from_occupancy(blocked), 200, "anchors.count=1500", "sampler.batch_size=512")


@pytest.mark.slow
def test_the_field_goes_round_the_wall_and_knows_the_regions(field):
    true = 2 + 2 * math.hypot(0.5, 12)
    assert field.distance(WEST, [EAST, CLOSET]).tolist() == pytest.approx(
        [true, math.inf], rel=0.02
    )
    assert float(untrained(field.manifold).distance(WEST, EAST)) < true / 2
    p, q = field.manifold.sample(400, seed=0).chunk(2)
    true, found = me.shortest_path(field.manifold, p, q, 2).length, field.distance(p, q)
    assert torch.equal(true.isinf(), found.isinf()) and true.isinf().any()
    assert (found / true - 1).abs().nanmean() < 5e-3
    assert field.kneighbors([WEST, EAST, CLOSET], 1)[0].isinf().flatten().tolist() == [0, 0, 1]


@pytest.mark.slow
def test_no_path_or_centre_enters_an_obstacle(field):
    space = space_of(field.manifold)
    line = field.geodesic(WEST, EAST, refine=False).points.numpy()
    assert space.points.obstacles.clear(line[:-1], line[1:]).all()
    mean = me.FrechetMean(field).fit([WEST, EAST]).estimate_
    assert space.points.admits(torch.tensor(mean)) and mean == pytest.approx([12, 14], abs=1)
    for estimator in (me.GeometricMedian(field), me.KMeans(field, 2)):
        with pytest.raises(me.InputError, match="separate regions"):
            estimator.fit([WEST, EAST, CLOSET])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no coordinate system")
def test_commands_show_obstacles_and_unreachable_pairs(field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field.save("model.pt")
    (tmp_path / "pairs.csv").write_bytes(
        "name,x1,y1,x2,y2\n007,1,1,4,5\nЩит,1,1,23,9\n".encode("cp1251")
    )
    main(["path", "model.pt", "pairs.csv", "--encoding", "cp1251", "-o", "p.geojson"])
    near, far = json.loads((tmp_path / "p.geojson").read_text())["features"]
    assert (near["properties"]["name"], near["properties"]["length"]) == ("007", pytest.approx(5))
    assert (far["properties"]["name"], far["geometry"]) == ("Щит", None)
    main(["field", "model.pt", "--source", "0.5,0.5", "-o", "d.tif"])
    with rasterio.open("d.tif") as file:
        values = np.ravel(list(file.sample([(3.5, 4.5), (12, 2), CLOSET])))
    np.testing.assert_allclose(values, [5, np.nan, np.nan], rtol=0.01)
    main(["plot", "model.pt"])
    assert (np.abs(imread("distance.png")[..., :3] - 60 / 255).max(-1) < 1e-3).mean() > 0.03
    with pytest.raises(SystemExit, match="2"):
        main(["distance", "model.pt", "pairs.csv", "--device", "meta"])
