"""A function on a box, and the differential geometry that follows from it. Nothing is checked."""

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, built_once, exact_derivatives
from manifold_eikonal.geometry import _curvature
from manifold_eikonal.geometry._arguments import show_point
from manifold_eikonal.geometry._checks import check_metric, check_seams, find_kink, require_finite
from manifold_eikonal.geometry._derivatives import PointFunction, jacobian, pull_back, second_order
from manifold_eikonal.geometry._domain import Domain


def dot(a: Tensor, b: Tensor) -> Tensor:
    # A product with ones is several times faster than a sum over a short last axis.
    return (a * b) @ a.new_ones(a.shape[-1])


def safe_sqrt(square: Tensor) -> Tensor:
    """A square root that is exactly 0 at 0, with zero derivatives there instead of NaN."""
    zero = square <= 0
    return square.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def identity_matrix(x: Tensor) -> Tensor:
    return torch.diag_embed(torch.ones_like(x))


def solve_small(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`(..., dim)` solutions for symmetric `(..., dim, dim)`; LAPACK is slow on tiny systems."""
    if vectors.shape[-1] != 2:
        return torch.linalg.solve_ex(matrices, vectors[..., None])[0][..., 0]
    (a, b, _, c), (x, y) = matrices.flatten(-2).unbind(-1), vectors.unbind(-1)
    return torch.stack([c * x - b * y, a * y - b * x], -1) / (a * c - b * b)[..., None]


class Geometry:
    """A metric on `domain`, given directly or induced by an immersion. Points are `(..., dim)`."""

    # How many cells of tabulated values lie along the longest axis; 0 for a formula.
    resolution = 0

    def __init__(
        self,
        domain: Domain,
        immersion: PointFunction | None = None,
        metric: PointFunction | None = None,
    ) -> None:
        function = immersion or metric
        assert function is not None
        self.domain, self.dim, self.periodic = domain, domain.dim, domain.periodic
        self.function: PointFunction = function
        self.has_immersion = immersion is not None
        self._given_metric = metric

    @exact_derivatives
    def check(self) -> None:
        """Probe the function, so that a faulty one fails before any long work."""
        if self.has_immersion:
            x = self.domain.spread(256)
            require_finite(self.function(x), x, "immersion (and so the metric)")
        check_metric(self.metric, self.domain)
        check_seams(self.function, self.domain, "immersion" if self.has_immersion else "metric")

    @built_once
    def output_size(self) -> int:
        return self.function(self.domain.centre[None]).numel()

    def immerse(self, x: Tensor) -> Tensor:
        return self.function(self.domain.wrap(x))

    def metric(self, x: Tensor) -> Tensor:
        if self._given_metric is not None:
            return self._given_metric(self.domain.wrap(x))
        frame = jacobian(self.immerse, x)
        return frame.mT @ frame

    def regular_metric(self, x: Tensor) -> Tensor:
        """The metric, kept invertible where the chart degenerates, as at a pole."""
        g = self.metric(x)
        diagonal = g.diagonal(dim1=-2, dim2=-1)
        area = self.domain.width.to(x).square()
        floor = (diagonal * area).amax(-1, keepdim=True) * torch.finfo(x.dtype).eps ** 2 / area
        return g.diagonal_scatter(diagonal + floor, 0, -2, -1)

    def inverse_metric(self, x: Tensor) -> Tensor:
        return torch.linalg.inv_ex(self.metric(x))[0]

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        """`(..., dim)`: gᵢⱼ vʲ."""
        return (self.metric(x) * v[..., None, :]).sum(-1)

    def raise_index(self, x: Tensor, covectors: Tensor) -> Tensor:
        """`(..., dim)`: gⁱʲ wⱼ, which makes a differential into a gradient."""
        return solve_small(self.regular_metric(x), covectors)

    def immersion_derivatives(self, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """`second_order` of the immersion. Grids override this and the next with closed forms."""
        return second_order(self.immerse, x, weight)

    def metric_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The Jacobian of g v and the Hessian of vᵀ g v, for fixed `v`."""
        return second_order(lambda at: self.lower(at, v), x, v)

    def christoffel(self, x: Tensor) -> Tensor:
        if self._given_metric is None:
            return _curvature.christoffel_of_immersion(self.immerse, x)
        return _curvature.christoffel_of_metric(self.metric, x)

    def riemann(self, x: Tensor) -> Tensor:
        if self._given_metric is None:
            return _curvature.riemann_of_immersion(self.immerse, x)
        return _curvature.riemann_of_metric(self.metric, x)

    def ricci(self, x: Tensor) -> Tensor:
        # In chunks, because each point's Riemann tensor has dim⁴ entries.
        chunks = x.reshape(-1, self.dim).split(max(1, 2**18 // self.dim**4))
        parts = [torch.einsum("...mimj->...ij", self.riemann(chunk)) for chunk in chunks]
        return torch.cat(parts).reshape(*x.shape, self.dim)

    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        return (self.inverse_metric(x) * pull_back(function, x)[1][..., None, :]).sum(-1)

    def divergence(self, vector_field: PointFunction, x: Tensor) -> Tensor:
        flat = torch.einsum("...ii->...", jacobian(vector_field, x))
        return flat + (torch.einsum("...iij->...j", self.christoffel(x)) * vector_field(x)).sum(-1)

    @built_once
    def kink(self) -> Tensor | None:
        """A point where a formula's derivative jumps, if one is found."""
        return None if self.resolution else find_kink(self.function, self.domain)

    def require_smooth(self, what: str) -> None:
        if self.kink is not None:
            raise InputError(
                f"The manifold's function is not smooth enough for {what}: its derivative jumps "
                f"near {show_point(self.kink)}, as ReLU's and abs's do. Use a smooth activation "
                "(softplus, tanh, GELU). Distances and shortest paths work without one."
            )
