"""Scoring distances against true ones."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal.geometry import Sampler

POOR_RELATIVE_L2 = 1e-2
# In typical distances. Closer points are one but for rounding, and have no relative error.
_ROUNDING = 1e-9
_BAND_EDGES = (0, 0.01, 0.1, 0.3, 1, math.inf)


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
        "mean_relative_error": float(relative.abs().mean()),
        "p99_relative_error": float(np.quantile(relative.abs().cpu().numpy(), 0.99)),
    }


def errors_by_band(predicted: Tensor, true: Tensor, scale: float) -> list[dict[str, Any]]:
    """Relative errors for ranges of the true distance, which are shares of a typical one."""
    bands = []
    for low, high in itertools.pairwise(_BAND_EDGES):
        inside = (true > max(low, _ROUNDING) * scale) & (true <= high * scale)
        if inside.any():
            scores = errors(predicted[inside], true[inside])
            kept = {name: scores[f"{name}_relative_error"] for name in ("mean", "p99", "max")}
            span = {"from": low * scale, "to": min(high * scale, float(true.max()))}
            bands.append({**span, "pairs": int(inside.sum()), **kept})
    return bands


def triangle_violation_rate(
    distance: Callable[[Tensor, Tensor], Tensor], draw: Sampler, triples: int = 4096
) -> float:
    """The share of random triples in which a detour beats the direct way by more than rounding."""
    p, q, via = draw(3 * triples, torch.Generator().manual_seed(1)).chunk(3)
    return float(
        (distance(p, q) > (distance(p, via) + distance(via, q)) * (1 + 1e-6)).double().mean()
    )
