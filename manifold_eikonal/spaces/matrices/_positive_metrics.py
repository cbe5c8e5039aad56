"""Three metrics on positive definite matrices `(..., n, n)`, each with its geodesics.

Fields are trained in a chart where the metric is about even: the matrix's logarithm, or its root.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from manifold_eikonal._core import is_tracked, with_gradient_of
from manifold_eikonal.geometry import safe_sqrt
from manifold_eikonal.spaces.matrices._spectra import (
    Spectrum,
    exp_rates,
    identity_like,
    log_slopes,
    power_series,
    symmetric,
)

_MOST_GRADIENT_STEPS, _SOLVED, _ROUNDING = 12, 1e-3, 1e-14


def frobenius(x: Tensor) -> Tensor:
    return safe_sqrt(x.square().sum((-1, -2)))


def _factors(x: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky's factor, and its inverse."""
    factor = torch.linalg.cholesky_ex(symmetric(x))[0]
    return factor, torch.linalg.solve_triangular(factor, identity_like(x), upper=False)


def _on_both_sides(factor: Tensor, x: Tensor) -> Tensor:
    return symmetric(factor @ x @ factor.mT)


def _in_basis(y: Tensor, basis: Tensor, sign: int) -> Tensor:
    """`(..., m, n²)`: y b + sign b y, for each matrix b of a `basis` `(m, n, n)`."""
    product = y[..., None, :, :] @ basis
    return (product + sign * product.mT).flatten(-2)


class PositiveMetric(ABC):
    @abstractmethod
    def lower(self, x: Tensor, v: Tensor) -> Tensor: ...

    @abstractmethod
    def raised(self, x: Tensor, w: Tensor) -> Tensor: ...

    @abstractmethod
    def acceleration(self, x: Tensor, v: Tensor) -> Tensor: ...

    @abstractmethod
    def distance(self, p: Tensor, q: Tensor) -> Tensor: ...

    @abstractmethod
    def log(self, p: Tensor, q: Tensor) -> Tensor: ...

    @abstractmethod
    def exp(self, p: Tensor, v: Tensor) -> Tensor: ...

    def charted(self, spectrum: Spectrum) -> Tensor:
        return spectrum.log()

    def uncharted(self, y: Tensor) -> Tensor:
        return torch.matrix_exp(y)

    @abstractmethod
    def chart_metric(self, basis: Tensor, span: float, y: Tensor) -> Tensor:
        """`(..., m, m)` in an orthonormal `basis`, if y's eigenvalues lie within a `span`."""


class AffineInvariant(PositiveMetric):
    """Pennec, Fillard and Ayache (2006)."""

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        inverse: Tensor = torch.linalg.inv_ex(symmetric(x))[0]
        return inverse @ v @ inverse

    def raised(self, x: Tensor, w: Tensor) -> Tensor:
        return x @ w @ x

    def acceleration(self, x: Tensor, v: Tensor) -> Tensor:
        inverse: Tensor = torch.linalg.inv_ex(x)[0]
        return v @ inverse @ v

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        whitened = _on_both_sides(_factors(p)[1], q)
        distance = safe_sqrt(torch.linalg.eigvalsh(whitened).log().square().sum(-1))
        if not is_tracked(whitened):
            return distance
        # Eigenvalues that repeat have a first derivative, and no second.
        return with_gradient_of(distance, lambda w: frobenius(Spectrum(w).log()), whitened)

    def log(self, p: Tensor, q: Tensor) -> Tensor:
        factor, inverse = _factors(p)
        return _on_both_sides(factor, Spectrum(_on_both_sides(inverse, q)).log())

    def exp(self, p: Tensor, v: Tensor) -> Tensor:
        factor, inverse = _factors(p)
        return _on_both_sides(factor, torch.matrix_exp(_on_both_sides(inverse, v)))

    def transport(self, p: Tensor, v: Tensor, w: Tensor) -> Tensor:
        factor, inverse = _factors(p)
        half = torch.matrix_exp(_on_both_sides(inverse, v) / 2)
        return _on_both_sides(factor @ half @ inverse, w)

    def chart_metric(self, basis: Tensor, span: float, y: Tensor) -> Tensor:
        """(sinh h / h)², where 2 h is the commutator with y."""
        commutator = _in_basis(y, basis, -1)
        terms = [2 / math.factorial(2 * k + 2) for k in range(4 + math.ceil(span))]
        return power_series(commutator @ commutator.mT, terms)

    def means(self, x: Tensor, weights: Tensor) -> Iterator[tuple[Tensor, float, float]]:
        """Newton's method, whose Hessian comes with the gradient's eigenvectors."""
        shares = weights[:, None, None]
        mean, step, least = (shares * x).sum(0), torch.zeros_like(x[0]), math.inf
        factor = _factors(mean)[0]
        while True:
            for stride in (2.0**-k for k in range(20)):
                mean = _on_both_sides(factor, torch.matrix_exp(stride * step))
                own, inverse = _factors(mean)
                values, axes = torch.linalg.eigh(inverse @ x @ inverse.T)
                logs = values.log()
                cost = float(weights @ logs.square().sum(1))
                if cost <= least * (1 + 1e-12):
                    break
            gradient = torch.einsum("nik,njk->ij", axes * shares * logs[:, None], axes)
            factor, least = own, cost
            half = (logs[:, :, None] - logs[:, None]).abs().div(2).clamp_min(1e-8)
            step, miss = _conjugate_gradients(axes, shares * half / half.tanh(), gradient)
            # The Hessian is at least the identity and changes slowly, so no look there is needed.
            error = miss + float(step.square().sum())
            variance = max(0.0, cost - float((gradient * step).sum()))
            yield _on_both_sides(factor, torch.matrix_exp(step)), variance, error


def _conjugate_gradients(axes: Tensor, factors: Tensor, target: Tensor) -> tuple[Tensor, float]:
    """Solve for the matrix whose entries in each eigenbasis, times the `factors`, add up to it.

    Also gives the size of what is left. That is as small as Newton's method can make use of.
    """
    allowed = float(target.norm()) * min(_SOLVED, float(target.norm()) / 100)
    found, miss, direction = torch.zeros_like(target), target, target
    for _ in range(_MOST_GRADIENT_STEPS):
        if miss.norm() <= max(allowed, _ROUNDING):
            break
        image = (axes @ (factors * (axes.mT @ direction @ axes)) @ axes.mT).sum(0)
        size = miss.square().sum()
        stride = size / (direction * image).sum()
        found, miss = found + stride * direction, miss - stride * image
        direction = miss + miss.square().sum() / size * direction
    return found, float(miss.norm())


class LogEuclidean(PositiveMetric):
    """Arsigny, Fillard, Pennec and Ayache (2007)."""

    def immersion(self, x: Tensor) -> Tensor:
        return Spectrum(x).log()

    def _log_rate(self, spectrum: Spectrum, v: Tensor) -> Tensor:
        y = spectrum.log()
        return spectrum.solved(lambda a: exp_rates(y, a), v, log_slopes)

    def _exp_rate(self, spectrum: Spectrum, a: Tensor) -> Tensor:
        if is_tracked(spectrum.matrix):
            return exp_rates(spectrum.log(), a)
        return spectrum.scaled(a, lambda *values: 1 / log_slopes(*values))

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        return self._log_rate(spectrum := Spectrum(x), self._log_rate(spectrum, v))

    def raised(self, x: Tensor, w: Tensor) -> Tensor:
        return self._exp_rate(spectrum := Spectrum(x), self._exp_rate(spectrum, w))

    def acceleration(self, x: Tensor, v: Tensor) -> Tensor:
        spectrum = Spectrum(x)
        return 2 * exp_rates(spectrum.log(), self._log_rate(spectrum, v), order=2)

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        return frobenius(self.immersion(q) - self.immersion(p))

    def log(self, p: Tensor, q: Tensor) -> Tensor:
        spectrum = Spectrum(p)
        return symmetric(self._exp_rate(spectrum, self.immersion(q) - spectrum.log()))

    def exp(self, p: Tensor, v: Tensor) -> Tensor:
        spectrum = Spectrum(p)
        return symmetric(torch.matrix_exp(spectrum.log() + self._log_rate(spectrum, v)))

    def transport(self, p: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return self._exp_rate(Spectrum(self.exp(p, v)), self._log_rate(Spectrum(p), w))

    def chart_metric(self, basis: Tensor, span: float, y: Tensor) -> Tensor:
        return torch.eye(len(basis)).to(y).expand(*y.shape[:-2], -1, -1)


class Bures(PositiveMetric):
    """Wasserstein's distance between centred normal laws (Bhatia, Jain and Lim, 2019)."""

    def _stretch(self, x: Tensor, v: Tensor) -> Tensor:
        """The s of s x + x s = v."""
        return Spectrum(x).solved(lambda s: s @ x + x @ s, v, lambda a, b: 1 / (a + b))

    def _moved_factor(self, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        """A factor of p, and what optimal transport to q adds to it."""
        factor, inverse = _factors(p)
        return factor, inverse.mT @ Spectrum(factor.mT @ q @ factor).root() - factor

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        return self._stretch(x, v) / 2

    def raised(self, x: Tensor, w: Tensor) -> Tensor:
        return 2 * (x @ w + w @ x)

    def acceleration(self, x: Tensor, v: Tensor) -> Tensor:
        stretch = self._stretch(x, v)
        return 2 * stretch @ x @ stretch

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        return frobenius(self._moved_factor(p, q)[1])

    def log(self, p: Tensor, q: Tensor) -> Tensor:
        factor, move = self._moved_factor(p, q)
        return 2 * symmetric(move @ factor.mT)

    def exp(self, p: Tensor, v: Tensor) -> Tensor:
        """NaN for a geodesic that meets a singular matrix."""
        transport = identity_like(p) + self._stretch(p, v)
        is_singular = torch.linalg.cholesky_ex(transport.detach())[1] > 0
        return _on_both_sides(transport, p).masked_fill(is_singular[..., None, None], torch.nan)

    def charted(self, spectrum: Spectrum) -> Tensor:
        return spectrum.root()

    def uncharted(self, y: Tensor) -> Tensor:
        return y @ y

    def chart_metric(self, basis: Tensor, span: float, y: Tensor) -> Tensor:
        rates, across = (_in_basis(x, basis, 1) @ basis.flatten(1).T for x in (y, y @ y))
        ridge = 1e-15 * span**2 * identity_like(across)
        # The corners of the chart's box are no matrices' roots, and the formula degenerates there.
        metric: Tensor = rates @ torch.linalg.solve_ex(2 * across + ridge, rates)[0]
        return metric + 1e-12 * identity_like(metric)


METRICS: dict[str, type[AffineInvariant | LogEuclidean | Bures]] = {
    "affine": AffineInvariant,
    "log-euclidean": LogEuclidean,
    "bures": Bures,
}
