"""A function on a box, and the metric that follows from it. No point is checked."""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._core import beside, built_once, exact_derivatives
from manifold_eikonal.geometry._algebra import solve_small
from manifold_eikonal.geometry._checks import (
    box_samples,
    check_metric,
    check_seams,
    find_kink,
    require_finite,
)
from manifold_eikonal.geometry._connection import Connection, ImmersionConnection, MetricConnection
from manifold_eikonal.geometry._cost import cost_per_point
from manifold_eikonal.geometry._derivatives import PointFunction, jacobian, pull_back, second_order
from manifold_eikonal.geometry._domain import Domain
from manifold_eikonal.geometry._parts import Geometry, RegularChart

# In nominal microseconds a point, as a convolutional decoder is.
_COSTLY = 10.0


def identity_matrix(x: Tensor) -> Tensor:
    """The flat metric. Pickles of format 2 name it in this module."""
    return torch.diag_embed(torch.ones_like(x))


def usual_stretch(metrics: Tensor) -> Tensor:
    """`(dim,)`: the median length of a unit of each coordinate, by metrics `(n, dim, dim)`."""
    # The root first, as torch's median reads past the memory of an expanded, constant metric.
    return metrics.diagonal(dim1=1, dim2=2).abs().sqrt().median(0)[0]


class FunctionGeometry(Geometry):
    """A metric on `domain`, given directly or induced by an immersion."""

    def __init__(
        self,
        domain: Domain,
        immersion: PointFunction | None = None,
        metric: PointFunction | None = None,
        resolution: int = 0,
    ) -> None:
        function = immersion or metric
        assert function is not None
        self.domain, self.dim, self.resolution = domain, domain.dim, resolution
        self.function, self.has_immersion = function, immersion is not None
        self.given_metric = metric

    def samples(self, count: int, seed: int = 0) -> Tensor:
        """`(count, dim)` spread points at which `function` holds."""
        return self.domain.spread(count, seed)

    @exact_derivatives
    def check(self) -> None:
        if self.has_immersion:
            x = self.domain.spread(256)
            require_finite(self.function(x), x, "immersion (and so the metric)")
        inner, edge = box_samples(self.domain)
        check_metric(self.metric, inner[: self.affordable(len(inner))])
        # It may degenerate on the boundary, as a sphere's does at the poles.
        require_finite(self.metric(edge), edge, "metric")
        check_seams(
            self.function,
            self.domain,
            self.samples(16),
            "immersion" if self.has_immersion else "metric",
        )

    @built_once
    def output_size(self) -> int:
        return self.function(self.samples(1)).numel() if self.has_immersion else self.dim**2

    @built_once
    def point_cost(self) -> float:
        if (cost := cost_per_point(self.function, self.samples(32))) > _COSTLY:
            return cost
        return cost_per_point(self.function, self.samples(2048 if self.dim < 16 else 256))

    def affordable(self, count: int) -> int:
        """Of so many points for a check, those that a costly function is asked about."""
        return count if self.dim <= 3 or self.point_cost <= _COSTLY else max(2, count // 8)

    @property
    def pairs_per_chunk(self) -> int:
        return max(16, 2**15 // max(self.dim**2, self.output_size))

    def immerse(self, x: Tensor) -> Tensor:
        return self.function(self.domain.wrap(x))

    def compact_metric(self, x: Tensor) -> Tensor:
        """As `metric`, or only its diagonal `(..., dim)` or its factor `(..., 1)` if given so."""
        if self.given_metric is not None:
            return self.given_metric(self.domain.wrap(x))
        frame = jacobian(self.immerse, x)
        return frame.mT @ frame

    def metric(self, x: Tensor) -> Tensor:
        g = self.compact_metric(x)
        return torch.diag_embed(g.expand_as(x)) if g.ndim == x.ndim else g

    def _floored(self, diagonal: Tensor) -> Tensor:
        area, rounding = (
            beside(self.domain.width, diagonal).square(),
            torch.finfo(diagonal.dtype).eps,
        )
        return diagonal + (diagonal * area).amax(-1, keepdim=True) * rounding**2 / area

    def _regular(self, g: Tensor) -> Tensor:
        return g.diagonal_scatter(self._floored(g.diagonal(dim1=-2, dim2=-1)), 0, -2, -1)

    def regular_metric(self, x: Tensor) -> Tensor:
        return self._regular(self.metric(x))

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        g = self.compact_metric(x)
        return g * v if g.ndim == x.ndim else (g * v[..., None, :]).sum(-1)

    def raise_index(self, x: Tensor, covectors: Tensor) -> Tensor:
        g = self.compact_metric(x)
        if g.ndim == x.ndim:
            return covectors / self._floored(g.expand_as(x))
        return solve_small(self._regular(g), covectors)


class SmoothGeometry(FunctionGeometry):
    """One whose function has derivatives, so that it has a connection and suits Newton's method."""

    # Set by the maker of a space that may have poles.
    find_regular_chart: Callable[[], RegularChart | None] | None = None

    @built_once
    def regular_chart(self) -> RegularChart | None:
        return None if self.find_regular_chart is None else self.find_regular_chart()

    @built_once
    def kink(self) -> Tensor | None:
        return (
            None
            if self.resolution
            else find_kink(self.function, *self.samples(2 * self.affordable(8), 1).chunk(2))
        )

    @property
    def is_smooth(self) -> bool:
        """Whether it has no kink, no sharp contrast and no blocked cell."""
        return self.kink is None

    def immersion_derivatives(self, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """`second_order` of the immersion. Grids override this and the next with closed forms."""
        return second_order(self.immerse, x, weight)

    def metric_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The Jacobian of g v and the Hessian of vᵀ g v, for fixed `v`."""
        return second_order(lambda at: self.lower(at, v), x, v)

    def cost_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The second derivatives of F² / 2 in v and in (v, x), and those of F² in x."""
        return self.metric(x), *self.metric_derivatives(x, v)

    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        inverse = torch.linalg.inv_ex(self.metric(x))[0]
        gradient: Tensor = (inverse * pull_back(function, x)[1][..., None, :]).sum(-1)
        return gradient

    def connection(self, purpose: str) -> Connection:
        if self.given_metric is None:
            return ImmersionConnection(self.immerse, self.output_size)
        return MetricConnection(self.metric)
