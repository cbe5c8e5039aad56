"""A space whose points are one of each of several others."""

import itertools
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, plainly
from manifold_eikonal.geometry import (
    ArrayLike,
    ClosedForms,
    ClosePairs,
    Domain,
    Factor,
    Manifold,
    Sampler,
    Space,
    Tags,
    per_axis,
    safe_sqrt,
    space_of,
)
from manifold_eikonal.spaces.charts import LatticeNodes
from manifold_eikonal.spaces.products._geometry import ProductGeometry
from manifold_eikonal.spaces.products._points import ProductPoints
from manifold_eikonal.spaces.products._solver import ProductParameters, ProductSolver


class _NoClosePairs(ClosePairs):
    """Each factor's field has its own."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.yardstick = domain, domain.width

    def radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        return 0.0

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        return torch.full_like(p[:, 0], torch.inf)


def _domain(parts: Sequence[Domain], starts: Sequence[int]) -> Domain:
    extent = torch.cat([own.extent for own in parts])
    return Domain(
        torch.cat([own.bounds for own in parts]),
        [first + axis for own, first in zip(parts, starts, strict=False) for axis in own.periodic],
        extent if any(own.has_extent for own in parts) else None,
        most=starts[-1],
    )


def _exact_distance(factors: Sequence[Factor], p: Tensor, q: Tensor) -> Tensor:
    squares = [
        (weight * space.exact_distance(p[..., columns], q[..., columns])).square()
        for space, columns, weight in factors
        if space.exact_distance is not None
    ]
    return safe_sqrt(torch.stack(squares).sum(0))


def _closed_form(factors: Sequence[Factor], name: str, p: Tensor, other: Tensor) -> Tensor:
    forms = ((getattr(space.closed_forms, name), columns) for space, columns, _ in factors)
    return torch.cat([form(p[..., columns], other[..., columns]) for form, columns in forms], -1)


def _space(manifolds: Sequence[Manifold], weights: list[float]) -> Space:
    spaces = [space_of(own) for own in manifolds]
    starts = [0, *itertools.accumulate(own.dim for own in spaces)]
    factors = tuple(map(Factor, spaces, map(slice, starts, starts[1:]), weights))
    domain = _domain([own.domain for own in spaces], starts)
    geometry, points = ProductGeometry(factors, domain), ProductPoints(factors, domain)
    is_plain = all(own.spec for own in spaces)
    forms = {
        name: partial(_closed_form, factors, name)
        for name in ("exp", "log")
        if all(getattr(own.closed_forms, name) for own in spaces)
    }
    is_exact = all(own.exact_distance for own in spaces)
    spec = {"kind": "product", "factors": [own.spec for own in spaces], "weights": weights}
    return Space(
        geometry=geometry,
        points=points,
        solver=ProductSolver(factors, points),
        close_pairs=_NoClosePairs(domain),
        nodes=LatticeNodes(domain),
        graph=None,
        tags=Tags(
            has_obstacles=any(own.tags.has_obstacles for own in spaces),
            has_one_mean=all(own.tags.has_one_mean for own in spaces),
        ),
        spec=spec if is_plain else None,
        code=None if is_plain else {"factors": list(manifolds), "weights": weights},
        parameters=ProductParameters(factors) if any(own.parameters for own in spaces) else None,
        remade=partial(_space, manifolds, weights),
        exact_distance=partial(_exact_distance, factors) if is_exact else None,
        closed_forms=ClosedForms(forms.get("exp"), forms.get("log")),
        factors=factors,
    )


class Product(Manifold):
    """What `product` makes."""

    @plainly
    def __init__(self, factors: Sequence[Manifold], weights: list[float]) -> None:
        self._factors, self._weights = tuple(factors), weights
        names = [name for own in factors for name in own.coordinate_names]
        if len(set(names)) < len(names):
            names = [f"{n}_{k}" for k, own in enumerate(factors) for n in own.coordinate_names]
        title = " × ".join(own.name for own in factors)
        super().__init__(title, _space(factors, weights), check=False, names=names)

    @property
    def factors(self) -> tuple[Manifold, ...]:
        return self._factors

    @property
    def weights(self) -> tuple[float, ...]:
        return tuple(self._weights)

    def reversed(self) -> Manifold:
        if not self.directed:
            return self
        return Product([own.reversed() for own in self._factors], self._weights)


def product(*factors: Manifold, weights: ArrayLike = None) -> Product:
    """Make the manifold whose points are one of each factor, side by side.

    Its distance is √Σ (w d)² over the factors. Each is solved alone, and `fit` trains a field for
    each, so a product is as exact as they are.

    Parameters
    ----------
    *factors : Manifold
        Two or more, of any kind.
    weights : array_like, optional
        What each factor's lengths are multiplied by. By default 1.

    Returns
    -------
    Manifold
        It also has `factors` and `weights`. A matrix is flattened within its points.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> tube = me.product(me.Sphere(1), me.Euclidean(1), weights=(1, 2))
    >>> round(float(me.shortest_path(tube, [1, 0, 0], [0, 1, 1]).length), 4)  # √(π² / 4 + 4)
    2.5431
    """
    if len(factors) < 2:
        raise InputError("A product needs at least two manifolds, as in product(a, b).")
    for factor in factors:
        space_of(factor)
    scales = per_axis(weights, len(factors), "weights", default=1.0, of="factor")
    if not (scales > 0).all():
        raise InputError(f"weights must be positive, not {scales.tolist()}.")
    # A product of products is one product.
    parts = [
        (own, scale * weight)
        for factor, scale in zip(factors, scales.tolist(), strict=True)
        for own, weight in (
            zip(factor.factors, factor.weights, strict=True)
            if isinstance(factor, Product)
            else [(factor, 1.0)]
        )
    ]
    return Product([own for own, _ in parts], [weight for _, weight in parts])
