"""What all directed geometries derive from their cost F(x, v)."""

from abc import abstractmethod
from itertools import combinations
from typing import NoReturn

import torch
from torch import Tensor

from manifold_eikonal._core import is_tracked
from manifold_eikonal.geometry import (
    PointFunction,
    SmoothGeometry,
    dot,
    pull_back,
    require_symmetry,
    second_order,
    solve_small,
)
from manifold_eikonal.spaces.charts.directed._duality import steepest_direction

# It keeps the cost's Hessian invertible along a flat side.
_RIDGE = 1e-9


class DirectedGeometry(SmoothGeometry):
    """F is positive, convex in v, and scales with it.

    It is given in two steps, so that many directions can share the work for one point.
    """

    directed = True

    @abstractmethod
    def conditions(self, x: Tensor) -> Tensor:
        """`(..., k)`: all that the cost needs to know of points, such as the wind there."""

    @abstractmethod
    def cost_under(self, conditions: Tensor, v: Tensor) -> Tensor:
        """`(...)`: F of steps that are not 0. The two have the same leading shape."""

    def _squared_under(self, conditions: Tensor, v: Tensor) -> Tensor:
        # No cost has a derivative at 0.
        is_still = (v == 0).all(-1)
        cost = self.cost_under(
            conditions, torch.where(is_still[..., None], self.domain.width.to(v), v)
        )
        return cost.square().masked_fill(is_still, 0)

    def squared_cost(self, x: Tensor, v: Tensor) -> Tensor:
        return self._squared_under(self.conditions(self.domain.wrap(x)), v)

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        x, v = torch.broadcast_tensors(x, v)
        conditions = self.conditions(self.domain.wrap(x))
        return pull_back(lambda step: self._squared_under(conditions, step), v)[1] / 2

    def _costs_along(self, conditions: Tensor, steps: Tensor) -> Tensor:
        """`(..., m)`, of several steps `(..., m, dim)` at each point."""
        conditions = conditions[..., None, :].expand(*conditions.shape[:-1], steps.shape[-2], -1)
        return self.cost_under(conditions, steps.expand(*conditions.shape[:-1], -1))

    def _fitted_with(self, conditions: Tensor, coupling: float) -> tuple[Tensor, Tensor]:
        """Randers's form through the costs along each axis and each diagonal, in both senses.

        What the diagonals say of the metric counts by the share `coupling`.
        """
        unit, dim = self.fitting_steps.to(conditions), self.dim
        axes = torch.eye(dim, dtype=unit.dtype, device=unit.device)
        first, second = ([pair[k] for pair in combinations(range(dim), 2)] for k in (0, 1))
        steps = torch.cat([axes, axes[first] + axes[second], axes[first] - axes[second]]) * unit
        there, back = self._costs_along(conditions, torch.cat([steps, -steps])).split(
            len(steps), -1
        )
        squares, sums, differences = (
            ((there + back) / 2).square().split([dim, len(first), len(first)], -1)
        )
        places = axes[first, :, None] * axes[second, None, :]
        across = ((sums - differences) / 4 @ (places + places.mT).flatten(1)).unflatten(
            -1, (dim, dim)
        )
        metric = (squares[..., None] * axes + coupling * across) / (unit * unit[:, None])
        return metric, (there - back)[..., :dim] / (2 * unit)

    def _fitted(self, conditions: Tensor) -> tuple[Tensor, Tensor]:
        return self._fitted_with(conditions, coupling=1)

    @property
    def fitting_steps(self) -> Tensor:
        """`(dim,)` steps along the axes that cost about the same."""
        return self.domain.width

    def metric_and_drift(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._fitted(self.conditions(self.domain.wrap(x)))

    def _function(self, x: Tensor) -> Tensor:
        return self.metric_and_drift(x)[0]

    def cost_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        dim = self.dim

        def squared(both: Tensor) -> Tensor:
            return self.squared_cost(both[..., :dim], both[..., dim:])[..., None]

        hessian = second_order(squared, torch.cat([x, v], -1), torch.ones_like(x[..., :1]))[1]
        return hessian[..., dim:, dim:] / 2, hessian[..., dim:, :dim] / 2, hessian[..., :dim, :dim]

    def raise_index(self, x: Tensor, covectors: Tensor) -> Tensor:
        """The step v whose `lower` is the covector w. Then w · v is its squared dual norm."""
        x, covectors = torch.broadcast_tensors(x, covectors)
        with torch.no_grad():
            conditions, wanted = self.conditions(self.domain.wrap(x.detach())), covectors.detach()
            metric = self._fitted(conditions)[0]
            unit = steepest_direction(
                lambda steps: self._costs_along(conditions, steps), metric, wanted
            )
            vectors = (unit * dot(unit, wanted)[..., None]).nan_to_num(0, 0, 0)
        if not is_tracked(x, covectors):
            return vectors
        # One of Newton's steps has the derivative of the inverse function.
        at = torch.where((vectors == 0).all(-1, keepdim=True), 1, vectors)
        stiffness = self.cost_derivatives(x.detach(), at)[0].detach() + _RIDGE * metric
        miss = solve_small(stiffness, covectors - self.lower(x, vectors))
        return vectors + (miss - miss.detach())

    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        return self.raise_index(x, pull_back(function, x)[1])

    def connection(self, purpose: str) -> NoReturn:
        require_symmetry(self, purpose)
        raise AssertionError("a directed geometry is never symmetric")
