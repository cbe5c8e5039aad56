"""A Riemannian manifold: one function and a domain."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._errors import InputError
from manifold_eikonal.geometry import _curvature
from manifold_eikonal.geometry._arguments import ArrayLike, common_type, show_point, whole_number
from manifold_eikonal.geometry._checks import check_metric, check_seams, find_kink, require_finite
from manifold_eikonal.geometry._derivatives import (
    PointFunction,
    exact_derivatives,
    jacobian,
    pull_back,
    second_order,
)
from manifold_eikonal.geometry._domain import Domain, show_box


class Manifold:
    """A box of chart coordinates with a metric, given directly or induced by an immersion.

    Make one with a built-in class or a `from_*` function. Points are `(..., dim)`, and results
    follow their dtype and device.
    """

    # For a grid, how many cells of real detail lie along its longest axis.
    _cells: int | None = None

    def __init__(
        self,
        name: str,
        domain: Domain,
        immersion: PointFunction | None = None,
        metric: PointFunction | None = None,
        exact_distance: Callable[[Tensor, Tensor], Tensor] | None = None,
        recipe: dict[str, Any] | None = None,
    ) -> None:
        self.name = name
        self.dim = domain.dim
        self.periodic = domain.periodic
        self.coordinate_names = (
            tuple("xyz"[: self.dim]) if self.dim <= 3 else tuple(f"x{k}" for k in range(self.dim))
        )
        self.has_immersion = immersion is not None
        self.has_exact_distance = exact_distance is not None
        self._domain = domain
        self._immersion = immersion
        self._given_metric = metric
        self._exact_distance = exact_distance
        # Plain values from which a model file rebuilds this manifold; None for Python code.
        self._recipe = recipe
        # The solver's graph, built on first use.
        self._roadmap: Any = None
        self._check()

    @exact_derivatives
    def _check(self) -> None:
        if self._immersion is not None:
            x = self._domain.spread(256)
            require_finite(self._immersion(x), x, "immersion (and so the metric)")
        check_metric(self._metric, self._domain)
        check_seams(self._function, self._domain, "immersion" if self.has_immersion else "metric")

    def __repr__(self) -> str:
        return f"<{self.name}: {self.dim}-dimensional, on {show_box(self.bounds)}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_roadmap": None}

    @property
    def bounds(self) -> Tensor:
        """`(dim, 2)`: where points lie."""
        return self._domain.bounds.clone()

    @property
    def extent(self) -> Tensor:
        """`(dim, 2)`: where paths lie."""
        return self._domain.extent.clone()

    def sample(self, n: int, seed: int = 0) -> Tensor:
        """`(n, dim)` float64 points, uniform in the chart."""
        return self._domain.uniform(whole_number(n, "n", 0), torch.Generator().manual_seed(seed))

    def immerse(self, x: ArrayLike) -> Tensor:
        """`(..., ambient)` points of the surrounding Euclidean space."""
        if self._immersion is None:
            raise InputError(f"{self.name} is given by its metric and has no immersion.")
        return self._evaluate(self._immerse, x, "immersion")

    def exact_distance(self, p: ArrayLike, q: ArrayLike) -> Tensor:
        """`(...)` closed-form distance, where `has_exact_distance`. Training never uses it."""
        if self._exact_distance is None:
            raise InputError(f"{self.name} has no closed-form distance. Use fit or shortest_path.")
        points = self._domain.points
        return self._exact_distance(*common_type(points(p, "p"), points(q, "q")))

    def metric(self, x: ArrayLike) -> Tensor:
        """`(..., dim, dim)`: gᵢⱼ."""
        return self._evaluate(self._metric, x, "metric")

    def inverse_metric(self, x: ArrayLike) -> Tensor:
        """`(..., dim, dim)`: gⁱʲ."""
        return self._evaluate(self._inverse_metric, x, "inverse metric")

    def inner(self, x: ArrayLike, v: ArrayLike, w: ArrayLike) -> Tensor:
        """`(...)`: gᵢⱼ vⁱ wʲ for tangent vectors `(..., dim)` at `x`."""
        vector = self._domain.coordinates
        g, first, second = common_type(self.metric(x), vector(v, "v"), vector(w, "w"))
        return (first[..., :, None] * g * second[..., None, :]).sum((-1, -2))

    def norm(self, x: ArrayLike, v: ArrayLike) -> Tensor:
        """`(...)`: the length of `v` at `x`."""
        return safe_sqrt(self.inner(x, v, v))

    def volume_element(self, x: ArrayLike) -> Tensor:
        """`(...)`: √det g."""
        return (torch.linalg.slogdet(self.metric(x))[1] / 2).exp()

    def christoffel(self, x: ArrayLike) -> Tensor:
        """`(..., dim, dim, dim)`, where `[..., k, i, j]` is Γᵏᵢⱼ."""
        if self.has_immersion:
            self._require_smooth("Christoffel symbols")
        return self._evaluate(self._christoffel, x, "connection")

    def riemann(self, x: ArrayLike) -> Tensor:
        """`(..., dim, dim, dim, dim)`, where `[..., l, i, j, k]` is Rˡᵢⱼₖ."""
        self._require_smooth("curvature")
        return self._evaluate(self._riemann, x, "curvature")

    def ricci(self, x: ArrayLike) -> Tensor:
        """`(..., dim, dim)`: Rᵢⱼ = Rᵐᵢₘⱼ."""
        self._require_smooth("curvature")
        return self._evaluate(self._ricci, x, "curvature")

    def ricci_scalar(self, x: ArrayLike) -> Tensor:
        """`(...)`: gⁱʲ Rᵢⱼ, which is n(n - 1) on the unit n-sphere."""
        return (self.inverse_metric(x) * self.ricci(x)).sum((-1, -2))

    def gradient(self, function: PointFunction, x: ArrayLike) -> Tensor:
        """`(..., dim)`: gⁱʲ ∂ⱼf of a function `(..., dim) -> (...)`."""
        return self._evaluate(lambda at: self._gradient(function, at), x, "gradient")

    def divergence(self, vector_field: PointFunction, x: ArrayLike) -> Tensor:
        """`(...)`: ∂ᵢXⁱ + Xⁱ ∂ᵢ log √det g of a field `(..., dim) -> (..., dim)`."""
        return self._evaluate(lambda at: self._divergence(vector_field, at), x, "divergence")

    def laplace_beltrami(self, function: PointFunction, x: ArrayLike) -> Tensor:
        """`(...)`: the divergence of the gradient of a function `(..., dim) -> (...)`."""
        return self.divergence(lambda at: self._gradient(function, at), x)

    @exact_derivatives
    def _evaluate(self, function: PointFunction, x: ArrayLike, what: str) -> Tensor:
        # A formula holds beyond its box; a grid has no data there.
        domain = self._domain
        points = domain.points(x, "x") if self._cells else domain.coordinates(x, "x")
        return require_finite(function(points), points, what)

    @property
    def _function(self) -> PointFunction:
        """The function that defines the manifold."""
        function = self._immersion or self._given_metric
        assert function is not None
        return function

    @cached_property
    def _output_size(self) -> int:
        return self._function(self._domain.centre[None]).numel()

    def _immerse(self, x: Tensor) -> Tensor:
        return self._function(self._domain.wrap(x))

    def _metric(self, x: Tensor) -> Tensor:
        if self._given_metric is not None:
            return self._given_metric(self._domain.wrap(x))
        frame = jacobian(self._immerse, x)
        return frame.mT @ frame

    def _inverse_metric(self, x: Tensor) -> Tensor:
        return torch.linalg.inv_ex(self._metric(x))[0]

    def _lower(self, x: Tensor, v: Tensor) -> Tensor:
        """`(..., dim)`: gᵢⱼ vʲ."""
        return (self._metric(x) * v[..., None, :]).sum(-1)

    def _immersion_derivatives(self, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """`second_order` of the immersion. Grids override this and the next with closed forms."""
        return second_order(self._immerse, x, weight)

    def _metric_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The Jacobian of g v and the Hessian of vᵀ g v, for fixed `v`."""
        return second_order(lambda at: self._lower(at, v), x, v)

    def _christoffel(self, x: Tensor) -> Tensor:
        return _curvature.christoffel_of_metric(self._metric, x)

    def _riemann(self, x: Tensor) -> Tensor:
        if self._given_metric is None:
            return _curvature.riemann_of_immersion(self._immerse, x)
        return _curvature.riemann_of_metric(self._metric, x)

    def _ricci(self, x: Tensor) -> Tensor:
        # In chunks, because each point's Riemann tensor has dim⁴ entries.
        chunks = x.reshape(-1, self.dim).split(max(1, 2**18 // self.dim**4))
        parts = [torch.einsum("...mimj->...ij", self._riemann(chunk)) for chunk in chunks]
        return torch.cat(parts).reshape(*x.shape, self.dim)

    def _gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        return (self._inverse_metric(x) * pull_back(function, x)[1][..., None, :]).sum(-1)

    def _divergence(self, vector_field: PointFunction, x: Tensor) -> Tensor:
        flat = torch.einsum("...ii->...", jacobian(vector_field, x))
        return flat + (torch.einsum("...iij->...j", self._christoffel(x)) * vector_field(x)).sum(-1)

    @cached_property
    @exact_derivatives
    def _kink(self) -> Tensor | None:
        return None if self._cells else find_kink(self._function, self._domain)

    def _require_smooth(self, what: str) -> None:
        if self._kink is not None:
            raise InputError(
                f"The manifold's function is not smooth enough for {what}: its derivative jumps "
                f"near {show_point(self._kink)}, as ReLU's and abs's do. Use a smooth activation "
                "(softplus, tanh, GELU). Distances and shortest paths work without one."
            )


def safe_sqrt(square: Tensor) -> Tensor:
    """A square root that is exactly 0 at 0, with zero derivatives there instead of NaN."""
    zero = square <= 0
    return square.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)
