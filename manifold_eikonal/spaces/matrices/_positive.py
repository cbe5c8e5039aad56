"""The symmetric positive definite matrices, as a space."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, beside, is_tracked, plainly, without_tracking
from manifold_eikonal.geodesics import shoot
from manifold_eikonal.geometry import (
    ArrayLike,
    Change,
    ClosedForms,
    Domain,
    Manifold,
    MatrixDomain,
    PointSet,
    Space,
    Tags,
    as_tensor,
    first_point,
    identity_matrix,
    pull_back,
    whole_number,
)
from manifold_eikonal.spaces.charts import (
    LatticeNodes,
    chart_space,
    through_change,
    with_closed_forms,
)
from manifold_eikonal.spaces.matrices._geometry import (
    MOST_ROWS,
    MatrixGeometry,
    MatrixSet,
    entry_names,
    flat,
)
from manifold_eikonal.spaces.matrices._positive_metrics import (
    METRICS,
    AffineInvariant,
    LogEuclidean,
    PositiveMetric,
)
from manifold_eikonal.spaces.matrices._spectra import Spectrum, identity_like, symmetric

# In correlations: an asymmetry that rounding explains.
_ROUNDING = 1e-3
# Of the greatest eigenvalue. A smaller one is rounding.
_LEAST_SHARE = 1e-14
_ANYWHERE = 1e30


def _symmetric_part(x: Tensor, v: Tensor) -> Tensor:
    return symmetric(v)


def _skew_entries(n: int, x: Tensor) -> Tensor:
    matrices, (rows, columns) = x.unflatten(-1, (n, n)), torch.triu_indices(n, n, 1)
    return (matrices - matrices.mT)[..., rows, columns]


def _clamped(low: float | None, high: float, x: Tensor) -> Tensor:
    """With eigenvalues in that range. With no `low`, just enough to be positive definite."""
    spectrum = Spectrum(x)
    least = 100 * _LEAST_SHARE * spectrum.values.abs().amax(-1, keepdim=True) + 1 / _ANYWHERE
    kept = spectrum.values.clamp_min(low or least).clamp_max(high)
    found = spectrum.with_values(kept)
    if is_tracked(x):
        rises, gaps = (v[..., None] - v[..., None, :] for v in (kept, spectrum.values))
        is_free = (kept == spectrum.values)[..., None]
        slopes = torch.where(gaps.abs() > 1e-12 * kept[..., -1:, None], rises / gaps, is_free)
        found = found + spectrum.scaled(x - x.detach(), lambda *_: slopes)
    is_same = (kept == spectrum.values).all(-1)[..., None, None]
    return symmetric(torch.where(is_same, x, found))


class _Symmetric(MatrixSet):
    def __init__(self, domain: MatrixDomain, n: int) -> None:
        super().__init__(domain, partial(_skew_entries, n))
        self.along = flat(_symmetric_part, (n, n))

    def project(self, x: Tensor, for_paths: bool = True, hold: Tensor | None = None) -> Tensor:
        return self.along(x, x)


class _PositivePoints(PointSet):
    """Any positive definite matrix is a point. Those whose eigenvalues lie from `low` to `high`
    are the ones that are drawn, and that a field learns."""

    def __init__(self, domain: MatrixDomain, n: int, low: float, high: float) -> None:
        self.domain, self._shape, self._range = domain, (n, n), (low, high)

    def _matrices(self, x: Tensor) -> Tensor:
        return x.detach().double().unflatten(-1, self._shape)

    def _asymmetry(self, x: Tensor) -> Tensor:
        sizes = (matrices := self._matrices(x)).diagonal(0, -2, -1).abs().sqrt()
        skew = (matrices - matrices.mT).abs() / sizes[..., None] / sizes[..., None, :]
        return skew.nan_to_num(0).amax((-1, -2))

    def admits(self, x: Tensor) -> Tensor:
        matrices = symmetric(self._matrices(x))
        # What rounding alone keeps from being singular, as too few samples give, is no point.
        floor = _LEAST_SHARE * matrices * identity_like(matrices)
        is_definite: Tensor = torch.linalg.cholesky_ex(matrices - floor)[1] == 0
        return is_definite & (self._asymmetry(x) <= _ROUNDING)

    def fault(self, point: Tensor) -> str:
        if without_tracking(self._asymmetry, point) > _ROUNDING:
            return "is not symmetric. Give (X + X.T) / 2"
        values = without_tracking(
            lambda x: torch.linalg.eigvalsh(self._matrices(x)).tolist(), point
        )
        return (
            f"is not positive definite: its eigenvalues run from {values[0]:.3g} to "
            f"{values[-1]:.3g}. Add a small multiple of the identity"
        )

    def reachable(self, values: ArrayLike, name: str) -> Tensor:
        x = self.domain.coordinates(values, name)
        if not (admitted := without_tracking(self.admits, x)).all():
            raise InputError(f"{first_point(x, ~admitted, name)} {self.fault(x[~admitted][0])}.")
        return symmetric(x.unflatten(-1, self._shape)).flatten(-2)

    evaluable = reachable

    def rare(self, x: Tensor) -> Tensor:
        (low, high), values = self._range, torch.linalg.eigvalsh(self._matrices(x))
        rounding = 1e-9 * low + 8 * torch.finfo(x.dtype).eps * high
        beyond: Tensor = (values[..., 0] < low - rounding) | (values[..., -1] > high + rounding)
        return beyond

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        x = self.reachable(values, name)
        if (beyond := without_tracking(self.rare, x)).any():
            raise InputError(
                f"{first_point(x, beyond, name)} has an eigenvalue outside {self._range}. Give SPD "
                "a wider range as eigenvalues=."
            )
        return x

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """With eigenvalues that are even in their logarithm, along random axes."""
        noise = torch.empty(count, *self._shape, dtype=torch.float64, device=generator.device)
        axes = torch.linalg.qr(noise.normal_(generator=generator))[0]
        logs = noise[:, :1].uniform_(*map(math.log, self._range), generator=generator)
        return symmetric((axes * logs.exp()) @ axes.mT).flatten(1)

    def log_density(self, x: Tensor) -> Tensor:
        values = torch.linalg.eigvalsh(self._matrices(x))
        first, second = torch.triu_indices(*self._shape, 1)
        gaps = values[..., second] - values[..., first]
        density: Tensor = -values.log().sum(-1) - gaps.log().sum(-1)
        return density

    def spread(self, count: int, seed: int = 0) -> Tensor:
        return self.draw(count, torch.Generator().manual_seed(seed))

    def project(self, x: Tensor) -> Tensor:
        return flat(partial(_clamped, *self._range), self._shape)(x)

    def settled(self, x: Tensor) -> Tensor:
        if without_tracking(self.admits, x).all():
            return symmetric(x.unflatten(-1, self._shape)).flatten(-2)
        return flat(partial(_clamped, None, _ANYWHERE), self._shape)(x)

    def canonical(self, x: Tensor) -> Tensor:
        return x


class _Chart(Change):
    """The metric's own chart, in an orthonormal basis of the symmetric matrices."""

    def __init__(self, metric: PositiveMetric, points: _PositivePoints, ends: Tensor) -> None:
        n, self._metric, self._draw = ends.shape[-1], metric, points.draw
        rows, columns = torch.triu_indices(n, n)
        units = torch.eye(n * n, dtype=torch.float64)[rows * n + columns].view(-1, n, n)
        self._basis = symmetric(units) / symmetric(units).norm(dim=(1, 2), keepdim=True)
        low, high = metric.charted(Spectrum(ends))[:, 0, 0].tolist()
        span, most = high - low, len(rows)
        box = ends.new_tensor([[-span / 2**0.5, span / 2**0.5], [low, high]])[1 * (rows == columns)]
        domain = Domain(box, extent=box + 0.02 * span * box.new_tensor([-1, 1]), most=most)
        is_flat = isinstance(metric, LogEuclidean)
        self.inner = chart_space(
            domain,
            immersion=torch.clone if is_flat else None,
            metric=identity_matrix if is_flat else partial(self._inner_metric, span),
            has_one_route=True,
        )

    def _matrices(self, y: Tensor) -> Tensor:
        return torch.tensordot(y, beside(self._basis, y), 1)

    def _inner_metric(self, span: float, y: Tensor) -> Tensor:
        return self._metric.chart_metric(beside(self._basis, y), span, self._matrices(y))

    def inward(self, x: Tensor) -> Tensor:
        # A field's second derivatives are the solver's.
        spectrum = Spectrum(x.unflatten(-1, self._basis.shape[1:]), derivatives=1)
        return self._metric.charted(spectrum).flatten(-2) @ beside(self._basis, x).flatten(1).T

    def outward(self, y: Tensor) -> Tensor:
        return symmetric(self._metric.uncharted(self._matrices(y))).flatten(-2)

    def outward_covectors(self, y: Tensor, covectors: Tensor) -> Tensor:
        return pull_back(lambda x: (self.inward(x) * covectors).sum(-1), self.outward(y))[1]

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._draw(count, generator)


def _transport(geometry: MatrixGeometry, p: Tensor, v: Tensor, w: Tensor) -> Tensor:
    """Bures's metric looks the same at any scale, so the steps are taken at that of the box."""
    scale = p.abs().amax(1, keepdim=True).detach() / float(geometry.domain.width.max())
    return scale * shoot(geometry, p / scale, torch.stack([v, w], 1) / scale[:, None])[:, 2]


def _affine_means(n: int, x: Tensor, weights: Tensor) -> Iterator[tuple[Tensor, float, float]]:
    for mean, *progress in AffineInvariant().means(x.view(-1, n, n), weights):
        yield mean.flatten(), progress[0], progress[1]


def _zero_if_equal(metric: PositiveMetric, p: Tensor, q: Tensor) -> Tensor:
    return metric.distance(p, q).masked_fill((p == q).flatten(-2).all(-1), 0)


def _space(n: int, name: str, low: float, high: float) -> Space:
    metric, shape, on_diagonal = METRICS[name](), (n, n), torch.eye(n).flatten().long()
    box = torch.tensor([[(low - high) / 2, (high - low) / 2], [low, high]], dtype=torch.float64)
    domain = MatrixDomain(shape, box[on_diagonal], extent=[[-_ANYWHERE, _ANYWHERE]] * n**2)
    points = _PositivePoints(domain, n, low, high)
    geometry = MatrixGeometry(
        _Symmetric(domain, n),
        n * (n + 1) // 2,
        points.draw,
        lower=flat(metric.lower, shape),
        raised=flat(metric.raised, shape),
        acceleration=flat(metric.acceleration, shape),
        immersion=flat(metric.immersion, shape) if isinstance(metric, LogEuclidean) else None,
        is_flat=isinstance(metric, LogEuclidean),
    )
    chart = _Chart(metric, points, box[1, :, None, None] * torch.eye(n))
    space = Space(
        geometry=geometry,
        points=points,
        solver=chart.inner.solver,
        close_pairs=chart.inner.close_pairs,
        nodes=LatticeNodes(domain),
        graph=None,
        tags=Tags(has_one_mean=True),
        spec={"kind": "spd", "n": n, "metric": name, "eigenvalues": [low, high]},
        facts={"dimension": geometry.intrinsic_dim},
        even=chart,
        exact_distance=flat(partial(_zero_if_equal, metric), shape, is_scalar=True),
    )
    forms = ClosedForms(
        exp=flat(metric.exp, shape),
        log=flat(metric.log, shape),
        transport=flat(metric.transport, shape)
        if isinstance(metric, AffineInvariant | LogEuclidean)
        else partial(_transport, geometry),
        means=partial(_affine_means, n) if isinstance(metric, AffineInvariant) else None,
    )
    return with_closed_forms(
        replace(through_change(space, chart), graph=None, branchless=None), forms
    )


class SPD(Manifold):
    """The symmetric positive definite matrices, such as covariances.

    A point is a matrix, flattened row by row; it may also be given as `(..., n, n)`. Distances,
    paths, `exp`, `log` and the statistics use closed forms, and take matrices of any size of entry.

    Parameters
    ----------
    n : int
        The number of rows, from 2 to 32. A field can be trained up to 11.
    metric : {"affine", "log-euclidean", "bures"}
        The distance between A and B is the norm of log eig(A⁻¹ B), the norm of log A - log B, or
        Wasserstein's between centred normal laws with those covariances.
    eigenvalues : (float, float)
        The range in which `sample` and `project` keep them, and in which a field is trained.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> me.FrechetMean(me.SPD(2)).fit([np.eye(2), np.diag([4, 9])]).estimate_.round(6)
    array([2., 0., 0., 3.])
    """

    @plainly
    def __init__(
        self, n: int = 3, metric: str = "affine", eigenvalues: ArrayLike = (0.1, 10)
    ) -> None:
        n = whole_number(n, "The number of rows (n)", least=2, most=MOST_ROWS)
        if metric not in METRICS:
            raise InputError(f"metric must be one of {', '.join(METRICS)}, not {metric!r}.")
        ends = as_tensor(eigenvalues, "eigenvalues").tolist()
        if not (torch.tensor(ends).shape == (2,) and 0 < ends[0] < ends[1] < _ANYWHERE):
            raise InputError(f"eigenvalues must be (low, high) with 0 < low < high, not {ends}.")
        super().__init__("SPD", _space(n, metric, *ends), check=False, names=entry_names("a", n, n))
