"""The metric-constrained Eikonal equation for any φ. Equations are Kelshaw and Magri's."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal.geometry import PointFunction, dot, pull_back

# Takes points and covectors `(..., dim)` to vectors: by gⁱʲ, or by Legendre's transform.
RaiseIndex = Callable[[Tensor, Tensor], Tensor]


class Eikonal(NamedTuple):
    """At each point: the `value` of φ, its `differential` ∂ᵢφ, and the equation's `residual`."""

    value: Tensor
    differential: Tensor
    residual: Tensor


def squared_dual_norm(raise_index: RaiseIndex, x: Tensor, covectors: Tensor) -> Tensor:
    """gⁱʲ wᵢ wⱼ `(...)`, or F*(w)². It has its gradient in w, with no inverse to differentiate."""
    with torch.no_grad():
        vectors = raise_index(x.detach(), covectors.detach()) if x.numel() else covectors
    return dot(2 * covectors - covectors.detach(), vectors)


def eikonal(
    phi: PointFunction, x: Tensor, raise_index: RaiseIndex, rows: slice = slice(None)
) -> Eikonal:
    """The residual gⁱʲ ∂ᵢφ ∂ⱼφ − 1 of equation 14, at some `rows` of the points `(..., n, dim)`.

    Its mean square is the loss of equations 19 and 22. Given both ends of pairs, `(2, n, dim)`, it
    is that of equation 20.
    """
    value, differential = pull_back(phi, x)
    square = squared_dual_norm(raise_index, x[..., rows, :], differential[..., rows, :])
    return Eikonal(value, differential, square - 1)
