"""Manifolds and short training runs that several test files use."""

import functools
import itertools
import math
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import torch

import manifold_eikonal as me
from manifold_eikonal.geometry import ClosedForms, space_of, with_space
from manifold_eikonal.training.loop._module import EikonalModule
from manifold_eikonal.training.planning._plan import Plan
from scripts.problems.whole_manifolds import implicit_torus, poincare_disc

ROOT = Path(__file__).parents[1]
QUIET = ["trainer.enable_progress_bar=false", "evaluation.figures=false", "evaluation.pairs=128"]


def train(manifold, steps, *overrides, run_dir=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This field is poor")
        return me.fit(manifold, [*QUIET, f"trainer.max_steps={steps}", *overrides], run_dir)


def mostly_slow(cases, quick):
    """Parameters of a test, of which all but the `quick` ones belong to the slow tier."""
    assert all(case in cases for case in quick)
    return [pytest.param(case, marks=[] if case in quick else pytest.mark.slow) for case in cases]


def planned(manifold, *overrides):
    return Plan(manifold, overrides)


def untrained(manifold, *overrides):
    plan = planned(manifold, *overrides)
    return me.DistanceField(EikonalModule(plan).model, plan.source, {})


def by_solver(manifold):
    """The same manifold with no closed form but its distance, so that its paths are solved."""
    space = space_of(manifold)
    solver = getattr(space.solver, "numerical", space.solver)
    return with_space(manifold, replace(space, solver=solver, closed_forms=ClosedForms()))


def relative_l2(found, true):
    return float((found - true).norm() / true.norm())


def double(values):
    return torch.tensor(values, dtype=torch.float64)


@functools.cache
def shared_peaks():
    """One for all tests, as its graph takes seconds to build."""
    return me.Peaks()


def round_sphere():
    formulas = ["sin(t)*cos(f)", "sin(t)*sin(f)", "cos(t)"]
    return me.from_formula(formulas, {"t": [0, "pi"], "f": [0, "2*pi"]}, periodic=["f"])


def flat_torus():
    bounds = {"u": [0, math.tau], "v": [0, math.tau]}
    return me.from_formula(metric=[[1, 0], [0, 1]], bounds=bounds, periodic=[0, 1])


def hills(rows=24, columns=20):
    x, y = np.meshgrid(np.linspace(0, 3, rows), np.linspace(0, 3, columns), indexing="ij")
    return np.sin(2 * x) * np.cos(y)


def write_raster(path, values, transform, crs, driver="GTiff", unit=None, scale=1, **profile):
    profile = {"height": len(values), "width": values.shape[1], "dtype": "float32", **profile}
    with rasterio.open(path, "w", driver, count=1, crs=crs, transform=transform, **profile) as file:
        file.write(values.astype(profile["dtype"]), 1)
        if unit or scale != 1:
            file.units, file.scales = [unit or ""], [scale]
    return path


def _skewed_metric(x):
    lean = torch.stack([x[..., 1].sin(), x[..., 2] * x[..., 0], x[..., 0].cos()], -1)
    return torch.diag_embed(1 + x.square()) + lean[..., None] * lean[..., None, :]


def _saddle(x):
    return torch.cat([x, (x[..., :1] * x[..., 1:]).sin(), x[..., :1] ** 2], -1)


def four_dimensional_hill():
    formulas = [*"xyuv", "2*exp(-4*(x^2+y^2))"]
    return me.from_formula(formulas, {name: [-1, 1] for name in "xyuv"})


def wall_with_gap(shape=(24, 20)):
    blocked = np.zeros(shape, bool)
    blocked[11:13, :14] = True
    return blocked


def cube():
    vertices = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
    quads = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    return vertices, np.array(quads)


def dome(count=1500):
    """Random points of the unit sphere above z = -0.3."""
    x = np.random.default_rng(0).normal(size=(3 * count, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    return x[x[:, 2] > -0.3][:count]


def web():
    with warnings.catch_warnings(action="ignore"):
        return me.from_points(np.random.default_rng(0).random((120, 5)))


SMOOTH_KINDS = {
    "euclidean": lambda: me.Euclidean(3),
    "line": lambda: me.Euclidean(1),
    "sphere": lambda: me.Hypersphere(2),
    "sphere-4": lambda: me.Hypersphere(4),
    "hyperbolic": lambda: me.Hyperbolic(3),
    "peaks": shared_peaks,
    "mixture": me.GaussianMixture,
    "torus": me.Torus,
    "flat-torus": flat_torus,
    "immersion": lambda: me.from_immersion(_saddle, [[-1, 1], [0, 2]]),
    "metric": lambda: me.from_metric(_skewed_metric, [[-1, 1]] * 3),
    "heights": lambda: me.from_heights(hills(), (0.2, 0.3)),
    "speeds": lambda: me.from_speeds(2 + hills(), (0.2, 0.3)),
}


def oblique_slice():
    affine = [[0.16, -0.18, 0, 1], [0.12, 0.24, 0, -2], [0, 0, 1, 0], [0, 0, 0, 1]]
    with tempfile.TemporaryDirectory() as folder:
        nibabel.Nifti1Image(hills() + 2, np.array(affine)).to_filename(f"{folder}/slice.nii")
        return me.from_speeds(f"{folder}/slice.nii")


EVERY_KIND = {
    **SMOOTH_KINDS,
    "layers": lambda: me.from_speeds(np.where(np.arange(40) < 15, 1.0, 4.0) * np.ones((50, 1))),
    "blocked-heights": lambda: me.from_heights(hills(), (0.2, 0.3), blocked=wall_with_gap()),
    "hill-4": four_dimensional_hill,
    "mesh": lambda: me.from_mesh(*cube()),
    "costs": lambda: me.from_costs(np.where(np.eye(24, 20), 0.2, 1.0), (0.2, 0.3)),
    "tensors": lambda: me.from_tensors(
        _skewed_metric(torch.tensor(hills()[..., None] + [0, 1, 2]))[..., :2, :2]
    ),
    "fibres": lambda: me.from_mesh(*cube(), metric=_skewed_metric(torch.tensor(cube()[0]))),
    "cloud": lambda: me.from_points(dome()),
    "web": web,
    "map": lambda: me.from_occupancy(wall_with_gap(), (0.2, 0.3)),
    "disc": lambda: poincare_disc(0.9),
    "level-set": implicit_torus,
    "whole-sphere-4": lambda: me.Sphere(4),
    "rotations": lambda: me.Rotations((1, 2, 3)),
    "positive": lambda: me.SPD(2),
    "frames": lambda: me.Stiefel(4, 2, "canonical"),
    "subspaces": lambda: me.Grassmann(4, 2),
    "density": lambda: me.from_density(dome(100)[:, :2], 0.3),
    "wind": lambda: me.from_wind(hills(), hills()[::-1], (0.2, 0.3), speed=3),
    "walking": lambda: me.from_walking(hills() / 8, (0.2, 0.3)),
    "image": lambda: me.from_image(np.dstack([hills(), hills()[::-1]]), 0.5, spacing=(0.2, 0.3)),
    "oblique": oblique_slice,
    "finsler": lambda: me.from_finsler("hypot(dx, (1 + x)*dy) + y*dx/2", [[0, 1], [0, 1]]),
}
# One for each solver and set of points, for the quick tier.
QUICK_KINDS = ["immersion", "sphere-4", "speeds", "layers", "map", "mesh", "cloud", "web"]
