"""A Riemannian manifold as users see it: a space whose methods check their input."""

from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, PicklesAsRecord, exact_derivatives
from manifold_eikonal.geometry._algebra import safe_sqrt
from manifold_eikonal.geometry._arguments import ArrayLike, common_type, whole_number
from manifold_eikonal.geometry._checks import require_finite
from manifold_eikonal.geometry._derivatives import PointFunction
from manifold_eikonal.geometry._domain import show_box
from manifold_eikonal.geometry._space import Space, christoffel_of, smooth_connection


class Manifold(PicklesAsRecord):
    """A box of chart coordinates with a metric, given directly or induced by an immersion.

    Make one with a built-in class or a `from_*` function. Points are `(..., dim)`, and results
    follow their dtype and device.
    """

    def __init__(self, name: str, space: Space, check: bool = True) -> None:
        self.name = name
        self.dim = space.dim
        self.periodic = space.domain.periodic
        self.coordinate_names = (
            tuple("xyz"[: self.dim]) if self.dim <= 3 else tuple(f"x{k}" for k in range(self.dim))
        )
        self.has_immersion = space.geometry.has_immersion
        self.has_exact_distance = space.exact_distance is not None
        self._space = space
        if check:
            space.geometry.check()

    def __deepcopy__(self, memo: object) -> Self:
        # The space never changes, and its graph takes seconds to build.
        return self.__copy__()

    def __repr__(self) -> str:
        return f"<{self.name}: {self.dim}-dimensional, on {show_box(self.bounds)}>"

    @property
    def bounds(self) -> Tensor:
        """`(dim, 2)`: where points lie."""
        return self._space.domain.bounds.clone()

    @property
    def extent(self) -> Tensor:
        """`(dim, 2)`: where paths lie."""
        return self._space.domain.extent.clone()

    @property
    def facts(self) -> dict[str, Any]:
        """What was understood of a grid, a map or a mesh, for people to check."""
        return dict(self._space.facts)

    def sample(self, n: int, seed: int = 0) -> Tensor:
        """`(n, dim)` float64 points, uniform in the chart."""
        return self._space.points.draw(
            whole_number(n, "n", least=0), torch.Generator().manual_seed(seed)
        )

    def immerse(self, x: ArrayLike) -> Tensor:
        """`(..., ambient)` points of the surrounding Euclidean space."""
        if not self.has_immersion:
            raise InputError(f"{self.name} is given by its metric and has no immersion.")
        return self._evaluate(self._space.geometry.immerse, x, "immersion")

    def exact_distance(self, p: ArrayLike, q: ArrayLike) -> Tensor:
        """`(...)` closed-form distance, where `has_exact_distance`. Training never uses it."""
        if self._space.exact_distance is None:
            raise InputError(f"{self.name} has no closed-form distance. Use fit or shortest_path.")
        checked = self._space.points.checked
        return self._space.exact_distance(*common_type(checked(p, "p"), checked(q, "q")))

    def metric(self, x: ArrayLike) -> Tensor:
        """`(..., dim, dim)`: gᵢⱼ."""
        return self._evaluate(self._space.geometry.metric, x, "metric")

    def inverse_metric(self, x: ArrayLike) -> Tensor:
        """`(..., dim, dim)`: gⁱʲ."""
        metric = self._space.geometry.metric
        return self._evaluate(lambda at: torch.linalg.inv_ex(metric(at))[0], x, "inverse metric")

    def inner(self, x: ArrayLike, v: ArrayLike, w: ArrayLike) -> Tensor:
        """`(...)`: gᵢⱼ vⁱ wʲ for tangent vectors `(..., dim)` at `x`."""
        vector = self._space.domain.coordinates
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
        symbols = christoffel_of(self._space.geometry, "Christoffel symbols")
        return self._evaluate(symbols, x, "connection")

    def riemann(self, x: ArrayLike) -> Tensor:
        """`(..., dim, dim, dim, dim)`, where `[..., l, i, j, k]` is Rˡᵢⱼₖ."""
        connection = smooth_connection(self._space.geometry, "curvature")
        return self._evaluate(connection.riemann, x, "curvature")

    def ricci(self, x: ArrayLike) -> Tensor:
        """`(..., dim, dim)`: Rᵢⱼ = Rᵐᵢₘⱼ."""
        connection = smooth_connection(self._space.geometry, "curvature")
        return self._evaluate(connection.ricci, x, "curvature")

    def ricci_scalar(self, x: ArrayLike) -> Tensor:
        """`(...)`: gⁱʲ Rᵢⱼ, which is n(n - 1) on the unit n-sphere."""
        return (self.inverse_metric(x) * self.ricci(x)).sum((-1, -2))

    def gradient(self, function: PointFunction, x: ArrayLike) -> Tensor:
        """`(..., dim)`: gⁱʲ ∂ⱼf of a function `(..., dim) -> (...)`."""
        return self._evaluate(partial(self._space.geometry.gradient, function), x, "gradient")

    def divergence(self, vector_field: PointFunction, x: ArrayLike) -> Tensor:
        """`(...)`: ∂ᵢXⁱ + Xⁱ ∂ᵢ log √det g of a field `(..., dim) -> (..., dim)`."""
        connection = self._space.geometry.connection("Christoffel symbols")
        return self._evaluate(partial(connection.divergence, vector_field), x, "divergence")

    def laplace_beltrami(self, function: PointFunction, x: ArrayLike) -> Tensor:
        """`(...)`: the divergence of the gradient of a function `(..., dim) -> (...)`."""
        return self.divergence(partial(self._space.geometry.gradient, function), x)

    @exact_derivatives
    def _evaluate(self, function: PointFunction, x: ArrayLike, what: str) -> Tensor:
        points = self._space.points.evaluable(x, "x")
        return require_finite(function(points), points, what)


def space_of(manifold: object) -> Space:
    """The space behind what a user passed as a manifold."""
    if not isinstance(manifold, Manifold):
        raise InputError(
            f"Expected a manifold, like Peaks() or field.manifold, not {type(manifold).__name__}."
        )
    return manifold._space  # noqa: SLF001 (the one way in, so that users see no such attribute)
