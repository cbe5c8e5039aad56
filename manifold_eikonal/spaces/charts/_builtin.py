"""The manifolds that come with the package."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, beside, plainly
from manifold_eikonal.geometry import (
    MAX_DIMENSION,
    ArrayLike,
    ClosedForms,
    Domain,
    Manifold,
    as_tensor,
    fixed_inputs,
    identity_matrix,
    safe_sqrt,
    seeded_generator,
    whole_number,
)
from manifold_eikonal.spaces.charts._chart import chart_space
from manifold_eikonal.spaces.charts._whole import great_circle
from manifold_eikonal.spaces.charts.solvers import with_closed_forms


def _box(dim: int, bounds: ArrayLike, default: list[float]) -> Tensor:
    dim = whole_number(dim, "The dimension (dim)", most=MAX_DIMENSION)
    box = Domain([default] * dim if bounds is None else bounds).bounds
    if len(box) != dim:
        raise InputError(f"bounds has {len(box)} axes, but the dimension is {dim}.")
    return box


def _spec(kind: str, box: Tensor, **arguments: Any) -> dict[str, Any]:
    return {"kind": kind, "bounds": box.tolist(), **arguments}


def _gap(a: Tensor, b: Tensor) -> Tensor:
    return safe_sqrt((a - b).square().sum(-1))


def _step(p: Tensor, q: Tensor) -> Tensor:
    return q - p


class Euclidean(Manifold):
    """Flat space. It has a closed-form distance.

    Parameters
    ----------
    dim : int
        The dimension, up to 128.
    bounds : array_like (dim, 2), optional
        The low and the high end of each axis. By default [-3, 3] on each.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> float(me.Euclidean(2, [[0, 5], [0, 5]]).exact_distance([0, 0], [3, 4]))
    5.0
    """

    @plainly
    def __init__(self, dim: int = 2, bounds: ArrayLike = None) -> None:
        box = _box(dim, bounds, [-3, 3])
        spec = _spec("euclidean", box, dim=len(box))
        space = chart_space(
            Domain(box),
            immersion=torch.clone,
            metric=identity_matrix,
            exact_distance=_gap,
            spec=spec,
        )
        super().__init__("Euclidean", with_closed_forms(space, ClosedForms(torch.add, _step)))


def _sine_products(angles: Tensor) -> Tensor:
    # Not cumprod, whose derivatives branch on the data and so cannot be batched.
    products = [torch.ones_like(angles[..., 0])]
    for sine in angles.sin().unbind(-1):
        products.append(products[-1] * sine)
    return torch.stack(products, -1)


def _sphere(angles: Tensor) -> Tensor:
    cosines = torch.cat([angles.cos(), torch.ones_like(angles[..., :1])], -1)
    return _sine_products(angles) * cosines


def _sphere_metric(angles: Tensor) -> Tensor:
    return torch.diag_embed(_sine_products(angles)[..., :-1].square())


def _angle_between(p: Tensor, q: Tensor) -> Tensor:
    return great_circle(_sphere(p), _sphere(q))


class Hypersphere(Manifold):
    """A patch of the unit sphere, in angles. Paths may leave the patch.

    It has a closed-form distance.

    Parameters
    ----------
    dim : int
        The number of angles, up to 128. The sphere lies in `dim + 1` dimensions.
    bounds : array_like (dim, 2), optional
        The range of each angle, strictly between 0 and π. By default [π/6, 5π/6].

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> round(float(me.Hypersphere(2).exact_distance([1, 1], [2, 1])), 6)
    1.0
    """

    @plainly
    def __init__(self, dim: int = 2, bounds: ArrayLike = None) -> None:
        box = _box(dim, bounds, [math.pi / 6, 5 * math.pi / 6])
        if box.min() <= 0 or box.max() >= math.pi:
            raise InputError(
                "Hypersphere bounds must lie strictly between 0 and π. For the whole sphere, "
                "use Sphere, or from_formula with a periodic longitude."
            )
        domain = Domain(box, extent=[[0, math.pi]] * dim)
        spec = _spec("hypersphere", box, dim=len(box))
        space = chart_space(
            domain,
            immersion=_sphere,
            metric=_sphere_metric,
            exact_distance=_angle_between,
            spec=spec,
        )
        super().__init__("Hypersphere", space)


def _half_space_metric(x: Tensor) -> Tensor:
    return torch.diag_embed(x[..., -1:].square().reciprocal().expand_as(x))


def _half_space_distance(p: Tensor, q: Tensor) -> Tensor:
    return 2 * torch.asinh(_gap(p, q) / (2 * (p[..., -1] * q[..., -1]).sqrt()))


class Hyperbolic(Manifold):
    """The upper half-space, with metric δᵢⱼ / xₙ². Paths may rise above the bounds.

    It has a closed-form distance.

    Parameters
    ----------
    dim : int
        The dimension, up to 128.
    bounds : array_like (dim, 2), optional
        The low and the high end of each axis. By default [-1, 1] on each, and [0.5, 3] on the last,
        which must be positive.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> round(float(me.Hyperbolic(2).ricci_scalar([0, 1])), 6)
    -2.0
    """

    @plainly
    def __init__(self, dim: int = 2, bounds: ArrayLike = None) -> None:
        box = _box(dim, bounds, [-1, 1])
        if bounds is None:
            box[-1, 0], box[-1, 1] = 0.5, 3.0
        if box[-1, 0] <= 0:
            raise InputError(
                "The last axis of Hyperbolic is a height: its bounds must be positive."
            )
        # A geodesic is an arc that rises by less than the horizontal span of the box.
        span = box[:-1].diff().norm()
        extent = box + torch.stack([-span, span])
        extent[-1, 0] = box[-1, 0] / 4
        spec = _spec("hyperbolic", box, dim=len(box))
        chart = chart_space(
            Domain(box, extent=extent),
            metric=_half_space_metric,
            exact_distance=_half_space_distance,
            spec=spec,
        )
        super().__init__("Hyperbolic", chart)


def _peaks(point: Tensor) -> Tensor:
    x, y = point.unbind(-1)
    xx, yy = x * x, y * y
    # The three Gaussians share the factor exp(-x² - y²).
    hills = (
        3 / math.e * (1 - x).square() * torch.exp(-2 * y)
        + 10 * (x * (xx - 0.2) + yy * yy * y)
        - torch.exp(-2 * x) / (3 * math.e)
    )
    return torch.stack([x, y, hills * torch.exp(-xx - yy)], -1)


class Peaks(Manifold):
    """The graph of MATLAB's peaks function: a surface with three hills and three hollows.

    Parameters
    ----------
    bounds : array_like (2, 2), optional
        The ranges of x and y. By default [-3, 3] on both.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> round(float(me.Peaks().immerse([0, 0])[2]), 3)
    0.981
    """

    @plainly
    def __init__(self, bounds: ArrayLike = None) -> None:
        box = _box(2, bounds, [-3, 3])
        super().__init__(
            "Peaks", chart_space(Domain(box), immersion=_peaks, spec=_spec("peaks", box))
        )


class GaussianMixture(Manifold):
    """The graph of a Gaussian mixture's density.

    Parameters
    ----------
    means : array_like (k, dim), optional
        The components' centres. By default four in the plane, with unequal weights.
    covariances : array_like (k, dim, dim), optional
        Symmetric and positive definite. By default 0.3 I.
    weights : array_like (k,), optional
        Positive; they are scaled to add up to 1. By default equal.
    height : float
        What the density is multiplied by.
    bounds : array_like (dim, 2), optional
        The low and the high end of each axis. By default [-3, 3] on each.

    Attributes
    ----------
    means, covariances, weights : Tensor
        As they are used.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> me.GaussianMixture([[-1, 0], [1, 0]]).weights.tolist()
    [0.5, 0.5]
    """

    @plainly
    def __init__(
        self,
        means: ArrayLike = None,
        covariances: ArrayLike = None,
        weights: ArrayLike = None,
        height: float = 1.0,
        bounds: ArrayLike = None,
    ) -> None:
        if means is None:
            means = [[-1.0, -0.6], [1.3, -0.8], [1.2, 1.3], [-0.7, 1.4]]
            weights = [0.2, 0.25, 0.35, 0.2] if weights is None else weights
        fixed = fixed_inputs("GaussianMixture", means, covariances, weights, height)
        self.means = as_tensor(means, "means").detach().double().cpu()
        if self.means.ndim != 2 or self.means.numel() == 0:
            raise InputError("means must have shape (components, dim).")
        count, dim = self.means.shape
        if covariances is None:
            covariances = 0.3 * identity_matrix(self.means)
        self.covariances = as_tensor(covariances, "covariances").detach().double().cpu()
        shares = (
            as_tensor([1.0] * count if weights is None else weights, "weights")
            .detach()
            .double()
            .cpu()
        )
        if self.covariances.shape != (count, dim, dim) or shares.shape != (count,):
            raise InputError(
                f"{count} means need covariances of shape {(count, dim, dim)} and {count} weights."
            )
        self._factors, failed = torch.linalg.cholesky_ex(self.covariances)
        if failed.any() or not torch.allclose(self.covariances, self.covariances.mT):
            raise InputError("Each of the covariances must be symmetric and positive definite.")
        if not (shares > 0).all():
            raise InputError("weights must be positive.")
        self.weights = shares / shares.sum()
        self._precisions = torch.linalg.inv(self.covariances)
        self._summits = (
            float(height) * self.weights / torch.det(2 * math.pi * self.covariances).sqrt()
        )
        box = _box(dim, bounds, [-3, 3])
        spec = _spec(
            "gaussian_mixture",
            box,
            means=self.means.tolist(),
            covariances=self.covariances.tolist(),
            weights=self.weights.tolist(),
            height=float(height),
        )
        space = chart_space(Domain(box), immersion=self._surface, spec=spec)
        super().__init__("GaussianMixture", replace(space, parameters=fixed))

    def _surface(self, x: Tensor) -> Tensor:
        density = torch.zeros_like(x[..., :1])
        components = (beside(part, x) for part in (self.means, self._precisions, self._summits))
        for mean, precision, summit in zip(*components, strict=True):
            offset = x - mean
            exponent = ((offset @ precision) * offset).sum(-1, keepdim=True)
            density = density + summit * torch.exp(-exponent / 2)
        return torch.cat([x, density], -1)

    @property
    def expected_value(self) -> Tensor:
        """The mixture's mean in the chart, which is only near its Fréchet mean.

        Returns
        -------
        Tensor (dim,)
            The weighted mean of `means`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.GaussianMixture([[0, 0], [1, 2]]).expected_value.tolist()
        [0.5, 1.0]
        """
        return self.weights @ self.means

    def sample_mixture(self, n: int, seed: int | None = None) -> Tensor:
        """Draw points from the mixture itself.

        Parameters
        ----------
        n : int
            How many to draw. Those outside the bounds are left out.
        seed : int, optional
            The same seed gives the same points. By default they are fresh, from torch's generator.

        Returns
        -------
        Tensor (m, dim)
            Up to `n` float64 points.

        Examples
        --------
        >>> import torch
        >>> import manifold_eikonal as me
        >>> me.GaussianMixture([[0, 0]]).sample_mixture(10, seed=0).shape
        torch.Size([10, 2])
        """
        generator = seeded_generator(seed)
        part = torch.multinomial(self.weights, whole_number(n, "n"), True, generator=generator)
        noise = torch.empty_like(self.means[part]).normal_(generator=generator)
        x = self.means[part] + (self._factors[part] @ noise[..., None])[..., 0]
        return x[~self._space.domain.outside(x)]


class Torus(Manifold):
    """A ring torus. Axis 0 goes round the hole and axis 1 round the tube, both on [0, 2π).

    Parameters
    ----------
    major_radius : float
        From the centre of the hole to the middle of the tube.
    minor_radius : float
        Of the tube. It must be the smaller one.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> me.Torus(3, 1).metric([0, 0]).diagonal().tolist()
    [16.0, 1.0]
    """

    @plainly
    def __init__(self, major_radius: float = 2.0, minor_radius: float = 1.0) -> None:
        numbers = isinstance(major_radius, Real) and isinstance(minor_radius, Real)
        if not numbers or not 0 < minor_radius < major_radius:
            raise InputError("A torus needs 0 < minor_radius < major_radius.")
        self.major_radius, self.minor_radius = float(major_radius), float(minor_radius)
        spec = {
            "kind": "torus",
            "major_radius": self.major_radius,
            "minor_radius": self.minor_radius,
        }
        domain = Domain([[0, 2 * math.pi]] * 2, periodic=(0, 1))
        super().__init__("Torus", chart_space(domain, immersion=self._surface, spec=spec))

    def _surface(self, angles: Tensor) -> Tensor:
        around, tube = angles.unbind(-1)
        reach = self.major_radius + self.minor_radius * tube.cos()
        return torch.stack(
            [reach * around.cos(), reach * around.sin(), self.minor_radius * tube.sin()], -1
        )
