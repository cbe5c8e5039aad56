"""A model's gradients in the ends of pairs, as plain values."""

import torch
from torch import Tensor

from manifold_eikonal._core import pairs_at_once
from manifold_eikonal.fields.model._model import DistanceModel


def covectors_at_ends(
    model: DistanceModel, p: Tensor, q: Tensor, wanted: tuple[bool, bool]
) -> tuple[Tensor, Tensor]:
    """The distances `(n,)` of pairs `(n, dim)`, and the lowered tangents `(n, 2, dim)` of their
    paths. Those of an end that is not `wanted` are 0."""
    distances, covectors = p.new_empty(len(p)), p.new_zeros(len(p), 2, p.shape[1])
    size = 4 * pairs_at_once(p.device)
    for rows in (slice(first, first + size) for first in range(0, len(p), size)):
        ends = [x[rows].clone().requires_grad_(own) for x, own in zip((p, q), wanted, strict=True)]
        with torch.enable_grad():
            found = model(*ends)
        found.backward(torch.ones_like(found))
        distances[rows] = found.detach()
        for end, x in enumerate(ends):
            covectors[rows, end] = 0 if x.grad is None else (2 * end - 1) * x.grad
    return distances, covectors
