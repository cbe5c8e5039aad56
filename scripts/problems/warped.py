"""Flat space in warped coordinates, as a grid of tensors whose true distances are known."""

from collections.abc import Callable

import torch
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal.geometry import Domain, jacobian
from scripts.problems.measuring import Truth


def warped_tensors(dim: int, nodes: int, ratio: float) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Over [-1, 1]^dim, and the map to flat space. One direction, off the axes, is `ratio` slower.

    The warp keeps the box's sides in place, so that no straight line leaves it.
    """
    slow = torch.tensor([0.8, 0.6, 0.0][:dim], dtype=torch.float64)

    def flat(x: Tensor) -> Tensor:
        y = x + 0.2 * (1 - x**2) * (2 * x.roll(-1, -1) + 0.5).sin()
        return y + (ratio - 1) * (y @ slow)[..., None] * slow

    frame = jacobian(flat, Domain([[-1, 1]] * dim).lattice(nodes))
    return frame.mT @ frame, flat


def warped_grid(dim: int, nodes: int, ratio: float) -> tuple[me.Manifold, Callable[[int], Truth]]:
    tensors, flat = warped_tensors(dim, nodes, ratio)
    model = me.from_tensors(tensors, 2 / (nodes - 1), origin=-1)

    def truth(count: int) -> Truth:
        p, q = model.sample(2 * count, seed=99).chunk(2)
        return Truth(p, q, (flat(p) - flat(q)).norm(dim=1))

    return model, truth
