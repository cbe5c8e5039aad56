"""Orthonormal frames, and the subspaces that they span (Edelman, Arias and Smith, 1998)."""

import math
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal._core import (
    InputError,
    is_tracked,
    plainly,
    with_gradient_of,
    without_tracking,
)
from manifold_eikonal.geometry import (
    MAX_DIMENSION,
    ArrayLike,
    ClosedForms,
    Manifold,
    MatrixDomain,
    as_tensor,
    first_point,
    safe_sqrt,
    whole_number,
)
from manifold_eikonal.spaces.charts import LevelSetPoints, implicit_space, with_closed_forms
from manifold_eikonal.spaces.matrices._geometry import (
    MOST_ROWS,
    MatrixGeometry,
    MatrixSet,
    entry_names,
    flat,
)
from manifold_eikonal.spaces.matrices._spectra import (
    Spectrum,
    identity_like,
    power_series,
    symmetric,
)

_MOST_POLAR_STEPS = 48
# How far a matrix that was written with three decimals may be off, for each of its rows.
_ROUNDING = 2e-3
# In a squared angle a², sin² a and sin 2a / 2a.
_SQUARED_SINE = [0, *((-4) ** k * 2 / math.factorial(2 * k + 2) for k in range(14))]
_SINC = [(-4) ** k / math.factorial(2 * k + 1) for k in range(14)]


def _polar(x: Tensor) -> Tensor:
    """The nearest matrices with orthonormal columns, by Newton's iteration; NaN at a lower rank."""
    identity = identity_like(x)
    size = x.detach().square().sum(-2, keepdim=True).amax(-1, keepdim=True).sqrt()
    x = x / size
    for step in range(_MOST_POLAR_STEPS):
        gram = x.mT @ x
        gap = (gram - identity).detach().abs().amax((-1, -2), keepdim=True)
        x = 2 * x @ torch.linalg.inv_ex(identity + gram)[0]
        # Second derivatives are right only after two steps.
        if step >= is_tracked(x) and not (gap > 1e-7).any():
            break
    return x.masked_fill(gap > 1e-7, torch.nan)


def _random_frames(shape: tuple[int, int], count: int, generator: torch.Generator) -> Tensor:
    noise = torch.empty(count, *shape, dtype=torch.float64, device=generator.device)
    frames, triangles = torch.linalg.qr(noise.normal_(generator=generator))
    even: Tensor = frames * triangles.diagonal(0, 1, 2).sign()[:, None]
    return even


class _MatrixPoints(LevelSetPoints):
    @property
    def _shape(self) -> tuple[int, int]:
        assert isinstance(self.domain, MatrixDomain)
        return self.domain.shape

    @property
    def tolerance(self) -> float:
        return _ROUNDING * self._shape[0]


class _FramePoints(_MatrixPoints):
    def fault(self, point: Tensor) -> str:
        def gap(x: Tensor) -> float:
            return float((x.T @ x - identity_like(x)).abs().max())

        return (
            "does not have orthonormal columns: X.T @ X is off the identity by "
            f"{without_tracking(gap, point.view(self._shape)):.3g}"
        )

    def region(self, x: Tensor) -> Tensor | None:
        """No path joins a rotation to a reflection."""
        rows, columns = self._shape
        return (x.unflatten(-1, self._shape).det() < 0).long() if rows == columns else None


def _gram_entries(x: Tensor) -> Tensor:
    rows, columns = torch.triu_indices(x.shape[-1], x.shape[-1])
    return (x.mT @ x - identity_like(x))[..., None, rows, columns]


def _along_frames(x: Tensor, v: Tensor) -> Tensor:
    return v - x @ symmetric(x.mT @ v)


class _Frames(MatrixSet):
    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(MatrixDomain(shape), flat(_gram_entries, shape))
        self._shape, self.along = shape, flat(_along_frames, shape)

    def project(self, x: Tensor, for_paths: bool = True, hold: Tensor | None = None) -> Tensor:
        return flat(_polar, self._shape)(x)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return _random_frames(self._shape, count, generator).flatten(1)

    def breaks(self, paths: Tensor, corners: bool = False) -> Tensor:
        """A chord that passes a matrix of lower rank comes out with a column turned over."""
        frames = paths.unflatten(-1, self._shape)
        return ~((frames[:, :-1].mT @ frames[:, 1:]).det() > 0)


class _FrameMetric:
    """A turn within the frame's own span has this `weight`: 1 as it lies in space, or the canonical
    1 / 2 (Hüper, Markina and Silva Leite, 2021)."""

    def __init__(self, weight: float) -> None:
        self._weight = weight

    def immersion(self, x: Tensor) -> Tensor:
        if self._weight == 1:
            return x.clone()
        return torch.cat([x * self._weight**0.5, x @ x.mT * ((1 - self._weight) / 2) ** 0.5], -1)

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        return v + (self._weight - 1) * x @ (x.mT @ v)

    def raised(self, x: Tensor, w: Tensor) -> Tensor:
        return w + (1 / self._weight - 1) * x @ (x.mT @ w)

    def acceleration(self, x: Tensor, v: Tensor) -> Tensor:
        across = v @ (v.mT @ x)
        return -x @ (v.mT @ v) - 2 * (1 - self._weight) * (across - x @ (x.mT @ across))

    def exp(self, p: Tensor, v: Tensor) -> Tensor:
        turn = p.mT @ v
        whole = v @ p.mT - p @ v.mT + 2 * (self._weight - 1) * p @ turn @ p.mT
        return torch.matrix_exp(whole) @ p @ torch.matrix_exp((1 - 2 * self._weight) * turn)


class Stiefel(Manifold):
    """The frames of k orthonormal vectors in n dimensions.

    A point is an n × k matrix, flattened row by row; it may also be given as `(..., n, k)`. Its
    distance has no closed form. With k = n, rotations and reflections are inf apart.

    Parameters
    ----------
    n, k : int
        The numbers of rows and of columns, with k ≤ n and at most 128 entries.
    metric : {"euclidean", "canonical"}
        The squared length of V at X is tr(Vᵀ V), or tr(Vᵀ (I - X Xᵀ / 2) V).

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> frames, x = me.Stiefel(3, 2), [[1, 0], [0, 1], [0, 0]]
    >>> y = me.exp(frames, x, [[0, 0], [0, 0], [0.5, 0]])
    >>> round(float(me.shortest_path(frames, x, y).length), 5)
    0.5
    """

    @plainly
    def __init__(self, n: int = 3, k: int = 2, metric: str = "euclidean") -> None:
        n = whole_number(n, "The number of rows (n)", least=2)
        shape = n, k = n, whole_number(k, "The number of columns (k)", most=n)
        whole_number(n * k, "The number of entries (n k)", most=MAX_DIMENSION)
        weights = {"euclidean": 1.0, "canonical": 0.5}
        if metric not in weights:
            raise InputError(f"metric must be one of {', '.join(weights)}, not {metric!r}.")
        frames, own = _Frames(shape), _FrameMetric(weights[metric])
        geometry = MatrixGeometry(
            frames,
            n * k - k * (k + 1) // 2,
            frames.draw,
            lower=flat(own.lower, shape),
            raised=flat(own.raised, shape),
            acceleration=flat(own.acceleration, shape),
            immersion=flat(own.immersion, shape),
        )
        spec = {"kind": "stiefel", "n": n, "k": k, "metric": metric}
        space = implicit_space(geometry, is_connected=True, spec=spec, points=_FramePoints)
        space = with_closed_forms(space, ClosedForms(exp=flat(own.exp, shape)))
        super().__init__("Stiefel", space, check=False, names=entry_names("x", n, k))


class _ProjectorDomain(MatrixDomain):
    def __init__(self, n: int, k: int) -> None:
        super().__init__((n, n))
        self.rank = k
        self._SHAPE_ADVICE = f"Give projectors (..., {n}, {n}), or bases (..., {n}, {k})."

    def as_rows(self, values: ArrayLike) -> ArrayLike:
        if hasattr(values, "columns"):
            return super().as_rows(values)
        if (x := as_tensor(values, "A subspace")).shape[-2:] != (self.shape[0], self.rank):
            return super().as_rows(values)
        frames = _polar(x.double())
        lost = ~frames.isfinite().flatten(-2).all(-1)
        lost |= torch.linalg.matrix_rank(x.detach().nan_to_num(0, 0, 0)) < self.rank
        if lost.any():
            raise InputError(
                f"{first_point(x.flatten(-2), lost, 'basis')} does not have rank {self.rank}. Give "
                "finite columns that are independent."
            )
        return (frames @ frames.mT).flatten(-2).to(x.dtype)

    def vectors(self, values: ArrayLike, name: str) -> Tensor:
        if as_tensor(values, name).shape[-2:] == (self.shape[0], self.rank):
            raise InputError(
                f"{name} has the shape of a basis. A vector is a change of the projector: for a "
                "change D of an orthonormal basis Y, give D @ Y.T + Y @ D.T."
            )
        return super().vectors(values, name)


class _ProjectorPoints(_MatrixPoints):
    def fault(self, point: Tensor) -> str:
        assert isinstance(self.domain, _ProjectorDomain)
        x, rank = point.view(self._shape), self.domain.rank
        gap, trace = without_tracking(lambda p: [float((p.T @ p - p).norm()), float(p.trace())], x)
        if gap <= 2 * self.tolerance:
            return f"is a projector of rank {round(trace)}, not {rank}"
        return f"is no orthogonal projector: P.T @ P is off P by {gap:.3g}"


def _commutator(a: Tensor, b: Tensor) -> Tensor:
    return a @ b - b @ a


def _along_projectors(x: Tensor, v: Tensor) -> Tensor:
    return 2 * symmetric(x @ symmetric(v) @ (identity_like(x) - x))


def _nearest_projector(rank: int, x: Tensor) -> Tensor:
    spectrum, identity = Spectrum(x), identity_like(x)
    if not is_tracked(x):
        basis = spectrum.vectors[..., -rank:]
        return basis @ basis.mT + 0 * x
    middle = spectrum.values[..., [-rank - 1, -rank]].mean(-1)[..., None, None]
    return (identity + _polar(spectrum.matrix - middle * identity)) / 2


def _idempotence(x: Tensor) -> Tensor:
    return x.mT @ x - x


class _Projectors(MatrixSet):
    def __init__(self, n: int, k: int) -> None:
        super().__init__(_ProjectorDomain(n, k), flat(_idempotence, (n, n)))
        self._n, self._k, self.along = n, k, flat(_along_projectors, (n, n))

    def project(self, x: Tensor, for_paths: bool = True, hold: Tensor | None = None) -> Tensor:
        return flat(partial(_nearest_projector, self._k), (self._n, self._n))(x)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        frames = _random_frames((self._n, self._k), count, generator)
        return (frames @ frames.mT).flatten(1)


def _plain_logs(rank: int, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """At each end, from the principal vectors, which is exact at right angles too."""
    first, second = (Spectrum(x).vectors[..., -rank:] for x in (p, q))
    left, cosines, right = torch.linalg.svd(first.mT @ second)
    first, second, cosines = first @ left, second @ right.mT, cosines[..., None, :]
    logs = []
    for own, other in ((first, second), (second, first)):
        across = other - own @ (own.mT @ other)
        sines = across.norm(dim=-2, keepdim=True)
        ratios = torch.where(sines > 1e-8, sines.atan2(cosines) / sines, 1)
        logs.append(2 * symmetric((across * ratios) @ own.mT))
    return logs[0], logs[1]


def _angle_slopes(a: Tensor, b: Tensor) -> Tensor:
    a, b = (x.clamp(0, 1).sqrt().asin() / math.pi for x in (a, b))
    return 1 / (torch.sinc(a + b) * torch.sinc(a - b))


def _subspace_log(rank: int, p: Tensor, q: Tensor) -> Tensor:
    plain = _plain_logs(rank, p.detach(), q.detach())[0]
    if not is_tracked(p, q):
        return plain
    # The eigenvalues of (p - q)² are the squared sines of the principal angles.
    sines = Spectrum((p - q) @ (p - q))
    values, inverse = sines.values.clamp(0, 1).sqrt().asin() ** 2, _SQUARED_SINE
    squares = sines.function(values, lambda a: power_series(a, inverse), _angle_slopes)
    log = torch.linalg.solve_ex(power_series(squares, _SINC), _along_projectors(p, q))[0]
    return plain + symmetric(log - log.detach()).nan_to_num(0)


def _subspace_distance(rank: int, p: Tensor, q: Tensor) -> Tensor:
    def size(log: Tensor) -> Tensor:
        return safe_sqrt(log.square().sum((-1, -2)) / 2)

    there, back = _plain_logs(rank, p.detach(), q.detach())
    distance = size(there).masked_fill((p == q).flatten(-2).all(-1), 0)
    if not is_tracked(p, q):
        return distance
    change = (there * (p - p.detach()) + back * (q - q.detach())).sum((-1, -2))
    distance = distance - change / (2 * distance).masked_fill(distance == 0, torch.inf)
    return with_gradient_of(distance, lambda *ends: size(_subspace_log(rank, *ends)), p, q)


def _subspace_exp(p: Tensor, v: Tensor) -> Tensor:
    turn = torch.matrix_exp(_commutator(v, p))
    return symmetric(turn @ p @ turn.mT)


def _subspace_acceleration(x: Tensor, v: Tensor) -> Tensor:
    return _commutator(_commutator(v, x), v)


def _scaled(factor: float, *points_and_vectors: Tensor) -> Tensor:
    return factor * points_and_vectors[-1]


class Grassmann(Manifold):
    """The subspaces of k dimensions in n. Their distance is the norm of the principal angles.

    A point is the orthogonal projector on its subspace, flattened row by row. It may also be given
    as `(..., n, n)`, or as any basis `(..., n, k)`. Distances, paths, `exp`, `log` and the
    statistics use closed forms.

    Parameters
    ----------
    n, k : int
        The dimensions of the space and of its subspaces, with k < n ≤ 32. A field can be trained up
        to n = 11.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> round(float(me.Grassmann(3, 1).exact_distance([[1], [0], [0]], [[-2], [2], [0]])), 4)
    0.7854
    """

    @plainly
    def __init__(self, n: int = 4, k: int = 2) -> None:
        n = whole_number(n, "The space's dimension (n)", least=2, most=MOST_ROWS)
        k = whole_number(k, "The subspaces' dimension (k)", most=n - 1)
        projectors, shape = _Projectors(n, k), (n, n)
        geometry = MatrixGeometry(
            projectors,
            k * (n - k),
            projectors.draw,
            lower=partial(_scaled, 0.5),
            raised=partial(_scaled, 2.0),
            acceleration=flat(_subspace_acceleration, shape),
            immersion=partial(_scaled, 0.5**0.5),
        )
        space = implicit_space(
            geometry,
            is_connected=True,
            exact_distance=flat(partial(_subspace_distance, k), shape, is_scalar=True),
            spec={"kind": "grassmann", "n": n, "k": k},
            points=_ProjectorPoints,
        )
        forms = ClosedForms(flat(_subspace_exp, shape), flat(partial(_subspace_log, k), shape))
        names = entry_names("p", n, n)
        super().__init__("Grassmann", with_closed_forms(space, forms), check=False, names=names)
