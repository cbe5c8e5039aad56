"""Score winds and walking: paths, maps and fields, beside GRASS's r.walk and Mirebeau's HFM.

python -m scripts.benchmarks.directed --data FOLDER [PART ...] [--grass PROGRAM] [--hfm PYTHON]

The folder holds NCEP's winds, jet.csv and tobler.csv. --hfm names a Python that has agd, hfmpy
and SciPy.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal.fields import errors
from scripts.problems import directed
from scripts.problems.measuring import Truth, found_in, markdown, read_truth, timed

Rows = Iterator[dict[str, Any]]
FLOWS = {"constant wind": directed.constant_wind, "turning flow": directed.turning_flow}
_STRENGTH = 0.85
# Not tuned on: July over the southern Indian Ocean, and another part of the Jacksboro sheet.
_OTHER_SKY = 7, ((20, 140), (-60, 0))
_OTHER_GROUND = slice(10, 138), slice(260, 388)
_HFM = """
import sys, time, numpy as np
from agd import Eikonal, Metrics
task = np.load(sys.argv[1])
wind, size = task["wind"], task["wind"].shape[1]
metric = Metrics.Rander.from_Zermelo(np.eye(2)[..., None, None] + 0 * wind, wind)
given = Eikonal.dictIn(dict(model="Rander2", metric=metric, seed=task["source"], exportValues=1,
    order=2, factoringRadius=20, verbosity=0))
given.SetRect(sides=[[-1, 1], [-1, 1]], dimx=size, sampleBoundary=True)
start = time.perf_counter()
values = given.Run()["values"]
np.savez(sys.argv[1], values=values, seconds=time.perf_counter() - start)
"""


def _row(case: str, method: str, found: Tensor, true: Tensor, seconds: float) -> dict[str, Any]:
    excess = (found / true - 1)[true > 1e-9 * true.max()]
    scores = {"bias": excess.mean(), "mean": excess.abs().mean(), "worst": excess.abs().max()}
    return {
        "case": case,
        "method": method,
        **{k: float(v) for k, v in scores.items()},
        "seconds": seconds,
    }


def _path_row(case: str, manifold: me.Manifold, truth: Truth) -> dict[str, Any]:
    me.distance_map(manifold, truth.p[:1], truth.q[:1])
    paths, seconds = timed(lambda: me.shortest_path(manifold, truth.p, truth.q))
    return _row(case, f"{len(truth.p)} paths", paths.length, truth.distance, seconds)


def _map_rows(
    case: str, manifold: me.Manifold, exact: directed.Exact, source: Tensor, reach: float
) -> Rows:
    """The first map of a manifold builds its graph."""
    for way, own in (("from", manifold), ("to", manifold.reversed())):
        first = timed(partial(me.distance_map, own, source))[1]
        found, seconds = timed(partial(me.distance_map, own, source))
        x = found.points[near := found.points.norm(dim=-1) < reach]
        true = exact(source, x) if way == "from" else exact(x, source)
        yield _row(case, f"map {way} a source", found.distance[near], true, seconds) | {
            "with its graph": first
        }


def _by_hfm(
    python: str, manifold: me.Manifold, nodes: Tensor, source: Tensor
) -> tuple[Tensor, float]:
    axes = torch.eye(2, dtype=torch.float64)[:, None, None]
    there, back = manifold.norm(nodes, axes), manifold.norm(nodes, -axes)
    # At an own speed of 1, the cost's odd part is W / (1 - |W|²).
    odd = (back - there) / 2
    wind = 2 * odd / (1 + (1 + 4 * odd.square().sum(0)).sqrt())
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "task.npz"), wind=wind, source=source)
        subprocess.run([python, "-c", _HFM, str(file)], check=True)
        with np.load(file) as found:
            return torch.from_numpy(found["values"]), float(found["seconds"])


def flows(arguments: argparse.Namespace) -> Rows:
    source = torch.tensor([0.2, -0.1], dtype=torch.float64)
    me.shortest_path(directed.constant_wind(0.5, nodes=5)[0], source, -source)
    for case, make in FLOWS.items():
        manifold, exact = make(_STRENGTH)
        yield from _map_rows(case, manifold, exact, source, reach=1)
        p, q = (0.7 * manifold.sample(400, seed=1)).chunk(2)
        yield _path_row(case, manifold, Truth(p, q, exact(p, q)))
        if arguments.hfm:
            nodes = me.distance_map(manifold, source).points
            found, seconds = _by_hfm(arguments.hfm, manifold, nodes, source)
            near = nodes.norm(dim=-1) < 1
            yield _row(case, "HFM", found[near], exact(source, nodes[near]), seconds)


def _by_r_walk(grass: str, heights: Any, flags: str) -> tuple[Tensor, float]:
    """From the middle node, on cells of 10 m. The time is that of r.walk alone."""
    size = len(heights)
    header = f"north: {10 * size}\nsouth: 0\neast: {10 * size}\nwest: 0\nrows: {size}\ncols: {size}"
    script = f"""set -e
        r.in.ascii dem.txt output=dem type=DCELL; g.region raster=dem; r.mapcalc 'free = 0.0'
        date +%s.%N > clock
        r.walk {flags} elevation=dem friction=free output=t start_coordinates={5 * size},{5 * size}
        date +%s.%N >> clock; r.out.ascii -h t output=times.txt precision=9"""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "dem.txt"), heights, header=header, comments="")
        command = [grass, "--tmp-project", "XY", "--exec", "bash", "-c", script]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        times, clock = (np.loadtxt(Path(folder, name)) for name in ("times.txt", "clock"))
    return torch.from_numpy(times), float(np.ptp(clock))


def planes(arguments: argparse.Namespace) -> Rows:
    source = torch.tensor([1000.0, 1000.0], dtype=torch.float64)
    nodes = 10 * torch.from_numpy(np.indices((201, 201), float)).permute(1, 2, 0)
    for slope in (0.0, 0.1, 0.4):
        (heights, exact), case = directed.sloping_plane(slope), f"slope {slope}"
        yield from _map_rows(
            case, me.from_walking(heights, 10, model="r.walk"), exact, source, np.inf
        )
        for flags in ("", "-k") if arguments.grass else ():
            found, seconds = _by_r_walk(arguments.grass, heights, flags)
            yield _row(case, f"r.walk {flags}", found, exact(source, nodes), seconds)


def _ground(*part: slice) -> me.Manifold:
    return me.from_walking(directed.jacksboro_heights(*part), directed.JACKSBORO_SPACING)


def _table(arguments: argparse.Namespace, name: str) -> Truth:
    return read_truth(found_in(arguments.data, f"{name}.csv"))


def tables(arguments: argparse.Namespace) -> Rows:
    yield _path_row("jet", directed.jet_stream(arguments.data), _table(arguments, "jet"))
    ground, truth = _ground(), _table(arguments, "tobler")
    yield _path_row("tobler", ground, truth)
    x = me.shortest_path(ground, truth.p, truth.q, 8193).points
    fine, seconds = timed(lambda: ground.norm((x[:, 1:] + x[:, :-1]) / 2, x.diff(dim=1)).sum(1))
    yield _row("tobler", "those, measured in 8,192 steps", fine, truth.distance, seconds)


def _calm_sky(data: Path) -> me.Manifold:
    """The jet's grid, with the eastward wind added to the speed in every direction."""
    wind = xarray.load_dataset(found_in(data, "uwnd_mean.nc")).uwnd[0]
    return me.from_speeds(wind.copy(data=wind.values + 240), window=((100, 260), (0, 70)))


def fields(arguments: argparse.Namespace) -> Rows:
    peaks, peaks_truth = directed.tilted_peaks()
    heights = directed.jacksboro_heights()
    cases: dict[str, tuple[Callable[[], me.Manifold], Truth | None]] = {
        "tilted peaks": (lambda: peaks, peaks_truth),
        "jet": (lambda: directed.jet_stream(arguments.data), _table(arguments, "jet")),
        "its grid, with no direction": (lambda: _calm_sky(arguments.data), None),
        "tobler": (_ground, _table(arguments, "tobler")),
        "its terrain": (lambda: me.from_heights(heights, directed.JACKSBORO_SPACING), None),
        "other sky": (lambda: directed.jet_stream(arguments.data, *_OTHER_SKY), None),
        "other ground": (lambda: _ground(*_OTHER_GROUND), None),
    }
    for case, (make, truth) in cases.items():
        field, seconds = timed(partial(me.fit, make()))
        row = {"case": case, "reported": field.metrics["relative_l2"], "seconds": seconds}
        if truth is not None:
            row["relative L2"] = errors(field.distance(truth.p, truth.q), truth.distance)[
                "relative_l2"
            ]
        yield row


def main() -> None:
    parts = {part.__name__: part for part in (flows, planes, tables, fields)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--grass", help="GRASS's program")
    parser.add_argument("--hfm", help="a Python that has agd, hfmpy and SciPy")
    arguments = parser.parse_args()
    for name in arguments.parts:
        print(markdown(list(parts[name](arguments))), flush=True)


if __name__ == "__main__":
    main()
