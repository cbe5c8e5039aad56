"""A field's plain module: checking it against the field."""

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, warn
from manifold_eikonal.geometry import Sampler, Space, draw_joined_pairs

_PAIRS = 256
_AGREEMENT = 1e-3


def trial_pairs(space: Space, draw: Sampler, source: Tensor | None) -> tuple[Tensor, Tensor]:
    """Float64 pairs `(n, dim)`, from far apart to very close."""
    p, q = draw_joined_pairs(space.points, draw, _PAIRS, torch.Generator().manual_seed(0), source)
    shares = torch.logspace(1, -3, _PAIRS, dtype=p.dtype).clamp_max(1)[:, None]
    return p.clone(), space.points.project(p + shares * space.domain.difference(p, q))


def warn_unless_alike(found: Tensor, true: Tensor, what: str) -> float:
    """The worst relative difference of the distances `(n,)`."""
    misses = torch.where(found == true, 0, (found / true - 1).abs().nan_to_num(torch.inf))
    if misses.max() > _AGREEMENT:
        warn(
            f"{what} differs from the field by over {_AGREEMENT:.1%} on "
            f"{int((misses > _AGREEMENT).sum())} of {len(misses)} trial pairs, by up to "
            f"{float(misses.max()):.2g} of the distance. It has no search for the side of a thin "
            "wall that a point is on, and float32 blurs close points: try float64 ones.",
            AccuracyWarning,
        )
    return float(misses.max())
