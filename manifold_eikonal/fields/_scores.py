"""Scoring distances against true ones."""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal.geometry import Space

POOR_RELATIVE_L2 = 1e-2
_TRIANGLES = 4096


def errors(predicted: Tensor, true: Tensor) -> dict[str, float]:
    """Errors of distances `(n,)`. `bias` is the mean relative error, negative when too short."""
    miss, true = predicted.double() - true.double(), true.double()
    relative = (miss / true)[true > 0]
    return {
        "relative_l2": float(miss.norm() / true.norm()),
        "relative_mae": float(miss.abs().sum() / true.sum()),
        "median_relative_error": float(relative.abs().median()),
        "max_relative_error": float(relative.abs().max()),
        "bias": float(relative.mean()),
    }


def triangle_violation_rate(distance: Callable[[Tensor, Tensor], Tensor], space: Space) -> float:
    """The share of random triples in which a detour beats the direct way by more than rounding."""
    p, q, via = space.draw(3 * _TRIANGLES, torch.Generator().manual_seed(1)).chunk(3)
    return float(
        (distance(p, q) > (distance(p, via) + distance(via, q)) * (1 + 1e-6)).double().mean()
    )
