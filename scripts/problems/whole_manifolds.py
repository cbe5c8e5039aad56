"""Subdomains, level sets and charts with poles, each with a truth that is not our solver's."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal._core import Array
from scripts.problems.measuring import Truth

GLOBE = ["cos(lat)*cos(lon)", "cos(lat)*sin(lon)", "sin(lat)"]
GLOBE_BOUNDS = {"lat": ["-pi/2", "pi/2"], "lon": [0, "2*pi"]}
# The moving links of a closed chain in the plane, and the distance between its two fixed pivots.
_LINKS, _BASE = np.array([1.0, 1.3, 0.8, 1.1]), 1.9


def globe() -> me.Manifold:
    return me.from_formula(GLOBE, GLOBE_BOUNDS, ["lon"])


def near_a_pole(count: int) -> Truth:
    """Points from 1 to 1e-5 away from the globe's north pole."""
    unit = torch.rand(2, count, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    p, q = torch.stack([math.pi / 2 - 10 ** (-5 * unit[..., 0]), math.tau * unit[..., 1]], -1)
    return Truth(p, q, me.Sphere(2).exact_distance(*map(globe().immerse, (p, q))))


def poincare_disc(radius: float = 1.0) -> me.Manifold:
    scale, box = "4 / (1 - x^2 - y^2)^2", {name: [-radius, radius] for name in "xy"}
    inside = f"x^2 + y^2 < {radius}^2"
    return me.from_formula(metric=[[scale, 0], [0, scale]], bounds=box, inside=inside)


def disc_distance(p: Tensor, q: Tensor) -> Tensor:
    room = (1 - p.square().sum(-1)) * (1 - q.square().sum(-1))
    return 2 * torch.asinh((p - q).norm(dim=-1) / room.sqrt())


def _symmetric(x: Tensor) -> Tensor:
    return x[..., [0, 1, 1, 2]].unflatten(-1, (2, 2))


def _affine_invariant(x: Tensor) -> Tensor:
    whitened = torch.linalg.inv(_symmetric(x))[:, None] @ _symmetric(torch.eye(3))
    return torch.einsum("niab,njba->nij", whitened, whitened)


def covariances() -> me.Manifold:
    """The matrices [[a, b], [b, c]] that are positive definite."""
    return me.from_metric(
        _affine_invariant,
        {"a": [0.2, 3], "b": [-2, 2], "c": [0.2, 3]},
        extent=[[0.01, 3], [-3, 3], [0.01, 3]],
        inside="a*c > b^2",
    )


def covariance_distance(p: Tensor, q: Tensor) -> Tensor:
    ratios = torch.linalg.eigvals(torch.linalg.solve(_symmetric(p), _symmetric(q))).real
    distance: Tensor = ratios.log().norm(dim=-1)
    return distance


def implicit_torus() -> me.Manifold:
    """The surface of `me.Torus(2, 1)`, in a box that it touches."""
    return me.from_constraint("(sqrt(x^2 + y^2) - 2)^2 + z^2 = 1", [[-3, 3], [-3, 3], [-1, 1]])


def on_torus_chart(count: int) -> Truth:
    chart = me.Torus(2, 1)
    p, q = chart.sample(2 * count, seed=1).chunk(2)
    return Truth(chart.immerse(p), chart.immerse(q), me.shortest_path(chart, p, q, 2).length)


def flat_torus() -> me.Manifold:
    return me.from_formula(
        metric=[[4, 0], [0, 25]], bounds={"u": [0, 1], "v": [0, 1]}, periodic=[0, 1]
    )


def flat_torus_distance(p: Tensor, q: Tensor) -> Tensor:
    distance: Tensor = (((p - q + 0.5) % 1 - 0.5) * p.new_tensor([2, 5])).norm(dim=-1)
    return distance


def free_motions(inertia: tuple[float, float, float], count: int, longest: float = 2.5) -> Truth:
    """Arcs of Euler's equations, R' = R ω̂ and I ω' = I ω × ω. Short ones are shortest paths."""
    moments, random = np.array(inertia, float), np.random.default_rng(0)

    def rate(_: float, state: Array) -> Array:
        turning, spin = np.cross(state[:9].reshape(3, 3), state[9:]), state[9:]
        return np.concatenate([turning.ravel(), np.cross(moments * spin, spin) / moments])

    starts = Rotation.from_quat(random.normal(size=(count, 4))).as_matrix().reshape(-1, 9)
    lengths, spins = random.uniform(0.05, longest, count), random.normal(size=(count, 3))
    spins *= (lengths / np.sqrt(spins**2 @ moments))[:, None]
    ends = [_integrated(rate, state)[:9] for state in np.hstack([starts, spins])]
    return Truth(*map(torch.tensor, (starts, np.array(ends), lengths)))


def _integrated(rate: Callable[[float, Array], Array], state: Array) -> Array:
    end: Array = solve_ivp(rate, (0, 1), state, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    return end


def genus_two() -> me.Manifold:
    surface = "(x * (x - 1)^2 * (x - 2) + y^2)^2 + z^2 = 0.01"
    return me.from_constraint(surface, [[-0.3, 2.3], [-0.8, 0.8], [-0.2, 0.2]])


def closed_chain() -> me.Manifold:
    """The links' four angles, less two equations that close the chain."""
    x, y = (
        " + ".join(f"{size}*{f}(x{k})" for k, size in enumerate(_LINKS)) for f in ("cos", "sin")
    )
    return me.from_constraint([f"{x} = {_BASE}", y], [[0, math.tau]] * 4, periodic=range(4))


def chain_motions(starts: Tensor, longest: float = 2.0) -> Truth:
    """Arcs of the chain's free motion, in which its constraints alone push it."""
    random = np.random.default_rng(0)

    def gradients(angles: Array) -> Array:
        return np.stack([-_LINKS * np.sin(angles), _LINKS * np.cos(angles)])

    def rate(_: float, state: Array) -> Array:
        angles, speeds = state[:4], state[4:]
        inward = np.stack([_LINKS * np.cos(angles), _LINKS * np.sin(angles)]) @ speeds**2
        return np.concatenate([speeds, np.linalg.pinv(gradients(angles)) @ inward])

    ends, lengths = [], random.uniform(0.05, longest, len(starts))
    for angles, length in zip(starts.numpy(), lengths, strict=True):
        speeds = null_space(gradients(angles)) @ random.normal(size=2)
        speeds *= length / np.linalg.norm(speeds)
        ends.append(_integrated(rate, np.concatenate([angles, speeds]))[:4])
    return Truth(starts, torch.tensor(np.array(ends)), torch.tensor(lengths))
