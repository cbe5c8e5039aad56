"""The connection and the curvature, from a metric or from an immersion."""

import torch
from torch import Tensor

from manifold_eikonal.geometry._derivatives import (
    PointFunction,
    jacobian,
    second_order,
    value_and_jacobian,
)


def christoffel_of_metric(metric: PointFunction, x: Tensor) -> Tensor:
    """`[..., k, i, j]` is Γᵏᵢⱼ = ½ gᵏᵐ (g_mi,j + g_mj,i - g_ij,m)."""
    g, slope = value_and_jacobian(metric, x)
    lowered = (slope + slope.transpose(-1, -2) - slope.movedim(-1, -3)) / 2
    return torch.einsum("...km,...mij->...kij", torch.linalg.inv_ex(g)[0], lowered)


def christoffel_of_immersion(immersion: PointFunction, x: Tensor) -> Tensor:
    """The same symbols at half the cost: Γᵏ is the Hessian of the immersion along dual axis k."""
    frame = jacobian(immersion, x)
    dual_axes = torch.linalg.inv_ex(frame.mT @ frame)[0] @ frame.mT
    copy_for_each_axis = x[..., None, :].expand(*x.shape, x.shape[-1])
    return second_order(immersion, copy_for_each_axis, dual_axes)[1]


def riemann_of_metric(metric: PointFunction, x: Tensor) -> Tensor:
    """`[..., l, i, j, k]` is Rˡᵢⱼₖ = Γˡᵢₖ,ⱼ - Γˡᵢⱼ,ₖ + Γˡⱼₘ Γᵐᵢₖ - Γˡₖₘ Γᵐᵢⱼ."""
    symbols = christoffel_of_metric(metric, x)
    slope = jacobian(lambda at: christoffel_of_metric(metric, at), x)
    half = slope.transpose(-1, -2) + torch.einsum("...ljm,...mik->...lijk", symbols, symbols)
    return half - half.transpose(-1, -2)


def riemann_of_immersion(immersion: PointFunction, x: Tensor) -> Tensor:
    """The same tensor by Gauss's equation, which needs two derivatives instead of three."""
    frame = jacobian(immersion, x)
    bend = jacobian(lambda at: jacobian(immersion, at), x)
    inverse = torch.linalg.inv_ex(frame.mT @ frame)[0]
    symbols = torch.einsum("...ka,...aij->...kij", inverse @ frame.mT, bend)
    normal = bend - torch.einsum("...ak,...kij->...aij", frame, symbols)
    raised = torch.einsum("...lm,...amj->...alj", inverse, normal)
    half = torch.einsum("...alj,...aik->...lijk", raised, normal)
    return half - half.transpose(-1, -2)
