"""Costs that depend on direction, whose distances are known or tabulated."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from torch import Tensor

import manifold_eikonal as me
from scripts.problems.measuring import REFERENCE, Truth, found_in, read_truth

Exact = Callable[[Tensor, Tensor], Tensor]
JACKSBORO_SPACING = (92.5, 74.4)


def _square(nodes: int) -> tuple[Any, Any, dict[str, Any]]:
    x, y = np.meshgrid(*[np.linspace(-1, 1, nodes)] * 2, indexing="ij")
    return x, y, {"spacing": 2 / (nodes - 1), "origin": -1}


def constant_wind(strength: float, nodes: int = 201) -> tuple[me.Manifold, Exact]:
    """On [-1, 1]², at an own speed of 1."""
    x, _, placing = _square(nodes)
    wind = strength * torch.tensor([0.8, 0.6], dtype=torch.float64)

    def exact(p: Tensor, q: Tensor) -> Tensor:
        push, margin = (q - p) @ wind, 1 - strength**2
        return ((push**2 + margin * (q - p).square().sum(-1)).sqrt() - push) / margin

    return me.from_wind(*(0 * x + float(part) for part in wind), speed=1, **placing), exact


def turning_flow(strength: float, nodes: int = 201) -> tuple[me.Manifold, Exact]:
    """It turns as a wheel does, and has the `strength` at the corners. In the frame that turns with
    it a path is straight, so the truth holds for pairs within the unit circle."""
    x, y, placing = _square(nodes)
    rate = strength / 2**0.5

    def exact(p: Tensor, q: Tensor) -> Tensor:
        start, stop = (
            torch.view_as_complex(end.contiguous()) for end in torch.broadcast_tensors(p, q)
        )
        time = (stop - start).abs()
        for _ in range(200):
            time = (stop * torch.exp(-1j * rate * time) - start).abs()
        return time

    return me.from_wind(-rate * y, rate * x, speed=1, **placing), exact


def sloping_plane(slope: float, nodes: int = 201) -> tuple[Any, Exact]:
    """Heights at steps of 10 m, and the times by r.walk's pace, with switchbacks."""
    uphill = slope * torch.tensor([0.8, 0.6], dtype=torch.float64)

    def exact(p: Tensor, q: Tensor) -> Tensor:
        rise = (q - p) @ uphill
        run = (q - p).norm(dim=-1).maximum(-rise / 0.2125)
        return 0.72 * run + rise * torch.where(rise > 0, 6, 1.9998)

    return 10 * np.indices((nodes, nodes)).transpose(1, 2, 0) @ uphill.numpy(), exact


def _peaks_cost(x: Tensor, v: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    first, second, third = (
        -(a + c).square() - (b + d).square() for c, d in ((0, 1), (0, 0), (1, 0))
    )
    first, second, third = first.exp(), second.exp(), third.exp()
    hump, ridge = 3 * (1 - a).square() * first, -10 * (a / 5 - a**3 - b**5) * second
    along_a = (
        -6 * (1 - a) * first
        - 2 * a * (hump + ridge)
        - (2 - 30 * a**2) * second
        + 2 * (a + 1) * third / 3
    )
    along_b = -2 * (b + 1) * hump - 2 * b * ridge + 50 * b**4 * second + 2 * b * third / 3
    rise = along_a * v[..., 0] + along_b * v[..., 1]
    return (v[..., 0].square() + v[..., 1].square() + rise.square()).sqrt() + 0.5 * rise


def tilted_peaks() -> tuple[me.Manifold, Truth]:
    """Peaks with half of each rise added to its cost, which adds half the ends' difference."""
    peaks, (p, q, distance) = me.Peaks(), read_truth(REFERENCE / "peaks.csv")
    rise = peaks.immerse(q)[:, 2] - peaks.immerse(p)[:, 2]
    manifold = me.from_finsler(_peaks_cost, peaks.bounds, extent=peaks.extent)
    return manifold, Truth(p, q, distance + rise / 2)


def jet_stream(
    data: Path | None, month: int = 1, window: Any = ((100, 260), (0, 70))
) -> me.Manifold:
    """NCEP's mean winds at 200 hPa, for an airliner."""
    u, v = (found_in(data, f"{name}wnd_mean.nc") for name in "uv")
    return me.from_wind(u, v, speed=240, band=month, window=window)


def jacksboro_heights(rows: slice = slice(150, 278), columns: slice = slice(100, 228)) -> Any:
    sample: Any = get_sample_data("jacksboro_fault_dem.npz")
    with sample:
        return sample["elevation"][rows, columns]
