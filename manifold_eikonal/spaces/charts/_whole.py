"""The built-in level sets: spheres and rotations. They project and sample in closed form."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, beside, is_tracked, plainly
from manifold_eikonal.geometry import (
    MAX_DIMENSION,
    AmbientDomain,
    ArrayLike,
    ClosedForms,
    Constraints,
    Manifold,
    MatrixDomain,
    as_tensor,
    dot,
    fixed_inputs,
    safe_sqrt,
    whole_number,
)
from manifold_eikonal.spaces.charts.implicit import ConstrainedGeometry, implicit_space
from manifold_eikonal.spaces.charts.solvers import with_closed_forms

_POLAR_STEPS = 12


class _Round(Constraints):
    """A connected set in [-1, 1]ᵈⁱᵐ that Gaussian points project onto uniformly."""

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        shape, device = (count, self.domain.dim), generator.device
        return self.project(
            torch.randn(shape, generator=generator, dtype=torch.float64, device=device)
        )

    def breaks(self, paths: Tensor, corners: bool = False) -> Tensor:
        return ~paths.diff(dim=1).isfinite().all(-1)


def _unit_length(x: Tensor) -> Tensor:
    return dot(x, x)[..., None] - 1


class _UnitVectors(_Round):
    def __init__(self, size: int) -> None:
        super().__init__(AmbientDomain([[-1, 1]] * size), _unit_length)

    def project(self, x: Tensor, for_paths: bool = True, hold: Tensor | None = None) -> Tensor:
        return x / dot(x, x).sqrt()[..., None]


def great_circle(p: Tensor, q: Tensor) -> Tensor:
    # Unlike arccos, this is accurate at both zero and antipodal separation.
    return 2 * torch.atan2(safe_sqrt(dot(p - q, p - q)), safe_sqrt(dot(p + q, p + q)))


def _sinc(square: Tensor) -> Tensor:
    """sin a / a from a², with derivatives that are right at 0 too."""
    angle = square.clamp_min(1e-4).sqrt()
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    return torch.where(square < 1e-4, series, angle.sin() / angle)


def _sphere_exp(p: Tensor, v: Tensor) -> Tensor:
    square = dot(v, v)[..., None]
    return p * (1 - square / 2 * _sinc(square / 4) ** 2) + v * _sinc(square)


def _sphere_log(p: Tensor, q: Tensor) -> Tensor:
    angle, is_far = great_circle(p, q)[..., None], dot(p, q)[..., None] < 0
    step = torch.where(is_far, q + p, q - p)
    # Any way leads to the antipode.
    axis = torch.nn.functional.one_hot(p.abs().argmin(-1), p.shape[-1])
    step = torch.where(is_far & (step.abs().amax(-1, keepdim=True) < 1e-14), axis, step)
    step = step - p * dot(p, step)[..., None]
    size = safe_sqrt(dot(step, step))[..., None]
    return step / torch.where(is_far, size / angle.clamp_min(1), _sinc(angle**2))


class Sphere(Manifold):
    """The whole unit sphere. Its points are unit vectors. It has a closed-form distance.

    Parameters
    ----------
    dim : int
        The sphere's own dimension, up to 127. A point has one more coordinate.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> sphere = me.Sphere(2)
    >>> sphere.project([0, 3, 4]).tolist()
    [0.0, 0.6, 0.8]
    >>> round(float(sphere.exact_distance([0, 0, 1], [1, 0, 0])), 4)
    1.5708
    """

    @plainly
    def __init__(self, dim: int = 2) -> None:
        dim = whole_number(dim, "The dimension (dim)", most=MAX_DIMENSION - 1)
        vectors = _UnitVectors(dim + 1)
        space = implicit_space(
            ConstrainedGeometry(vectors, dimension=dim, draw=vectors.draw),
            is_connected=True,
            exact_distance=great_circle,
            spec={"kind": "sphere", "dim": dim},
        )
        space = with_closed_forms(space, ClosedForms(_sphere_exp, _sphere_log))
        super().__init__("Sphere", space, check=False)


def _matrices(x: Tensor) -> Tensor:
    return x.unflatten(-1, (3, 3))


def _orthonormality(x: Tensor) -> Tensor:
    a, b, c = _matrices(x).unbind(-2)
    squares = dot(a, a) - 1, dot(b, b) - 1, dot(c, c) - 1
    return torch.stack([*squares, dot(a, b), dot(a, c), dot(b, c)], -1)


def _cofactors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`(n, 3, 3)`, and the determinants `(n, 1, 1)`."""
    cofactors = torch.linalg.cross(matrices.roll(-1, 1), matrices.roll(1, 1))
    return cofactors, dot(cofactors[:, 0], matrices[:, 0])[:, None, None]


class _RotationMatrices(_Round):
    def __init__(self) -> None:
        super().__init__(MatrixDomain((3, 3)), _orthonormality)

    def project(self, x: Tensor, for_paths: bool = True, hold: Tensor | None = None) -> Tensor:
        """The nearest rotation, by Newton's iteration for the polar decomposition."""
        matrices = x.reshape(-1, 3, 3).double()
        size = matrices.detach().square().sum((1, 2))
        if (improper := _cofactors(matrices)[1].flatten() <= 1e-6 * size**1.5).any():
            left, _, right = torch.linalg.svd(matrices[improper])
            sign = (left @ right).det()[:, None, None]
            nearest = torch.cat([left[..., :2], sign * left[..., 2:]], 2) @ right
            matrices = matrices.index_put((improper,), nearest)
        for step in range(_POLAR_STEPS):
            cofactors, determinant = _cofactors(matrices)
            scale = determinant ** (-1 / 3)
            change = (cofactors / (scale * determinant) - scale * matrices) / 2
            matrices = scale * matrices + change
            # Second derivatives are right only after two steps.
            if step >= is_tracked(x) and not (change.abs() > 1e-7).any():
                break
        return matrices.reshape(x.shape).to(x.dtype)


def _turning_distance(moment: float, p: Tensor, q: Tensor) -> Tensor:
    turn = _matrices(p).mT @ _matrices(q)
    sine = safe_sqrt((turn - turn.mT).square().sum((-1, -2)) / 2)
    return math.sqrt(moment) * torch.atan2(sine, turn.diagonal(dim1=-2, dim2=-1).sum(-1) - 1)


def _rotation_exp(p: Tensor, v: Tensor) -> Tensor:
    return (_matrices(p) @ torch.matrix_exp(_matrices(p).mT @ _matrices(v))).flatten(-2)


def _rotation_log(p: Tensor, q: Tensor) -> Tensor:
    """Near half a turn, the axis comes from the symmetric part."""
    turn, angle = _matrices(p).mT @ _matrices(q), _turning_distance(1, p, q)[..., None]
    identity, is_far = torch.eye(3, dtype=p.dtype, device=p.device), angle > 2
    sine = ((turn - turn.mT) / 2)[..., [2, 0, 1], [1, 2, 0]]
    outer = (turn + turn.mT) / 2 - angle.cos()[..., None] * identity
    row = outer.diagonal(0, -2, -1).argmax(-1)[..., None, None]
    axis = torch.where(is_far, outer.take_along_dim(row, -2)[..., 0, :], 1)
    axis = axis / torch.where(dot(axis, sine) < 0, -1, 1)[..., None] / axis.norm(dim=-1)[..., None]
    vector = torch.where(is_far, angle * axis, sine / _sinc(angle.clamp_max(2) ** 2))
    return torch.linalg.cross(*torch.broadcast_tensors(_matrices(p), vector[..., None, :])).flatten(
        -2
    )


def _checked_inertia(inertia: ArrayLike) -> Tensor:
    given = as_tensor([1, 1, 1] if inertia is None else inertia, "inertia").detach().cpu().double()
    matrix = torch.diag(given) if given.shape == (3,) else given
    is_matrix = matrix.shape == (3, 3) and matrix.isfinite().all() and matrix.allclose(matrix.T)
    if not is_matrix or torch.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            "inertia must be three positive numbers, such as (1, 2, 3), or a symmetric positive "
            f"definite 3 x 3 matrix; got {given.tolist()}."
        )
    return (matrix + matrix.T) / 2


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return x @ beside(matrix, x)


def _everywhere(matrix: Tensor, x: Tensor) -> Tensor:
    return beside(matrix, x).expand(*x.shape, 9)


def _body_geometry(inertia: Tensor) -> dict[str, Any]:
    """With R' = R ω̂, the metric ωᵀ I ω is tr(R' J R'ᵀ) for the second moments J = tr(I) / 2 - I.

    Those of a real body are not negative, and then R √J is an immersion, whose chord is a bound.
    """
    second_moments = inertia.trace() / 2 * torch.eye(3).to(inertia) - inertia
    constant = torch.block_diag(*[second_moments] * 3)
    moments, axes = torch.linalg.eigh(second_moments)
    if moments[0] < -1e-12 * moments[-1]:
        return {"metric": partial(_angular_metric, inertia)}
    root = torch.block_diag(*[axes * moments.clamp_min(0).sqrt() @ axes.T] * 3)
    return {"immersion": partial(_times, root), "metric": partial(_everywhere, constant)}


def _angular_metric(inertia: Tensor, x: Tensor) -> Tensor:
    """Bᵀ I B, where B `(..., 3, 9)` takes R' to ω."""
    rows = _matrices(x)[..., None, :].expand(*x.shape[:-1], 3, 3, 3)
    rates = torch.linalg.cross(torch.eye(3).to(x).expand_as(rows), rows).flatten(-3, -2) / 2
    return rates @ beside(inertia, x) @ rates.mT


class Rotations(Manifold):
    """The rotations of space, SO(3). A point is a matrix, flattened row by row to 9 numbers.

    Points may also be given as `(..., 3, 3)` or as SciPy's `Rotation`. Results are `(..., 9)`.

    Parameters
    ----------
    inertia : array_like (3,) or (3, 3), optional
        A rigid body's inertia I in its own frame. The speed of R' = R ω̂ is then √(ωᵀ I ω), and
        geodesics are the body's free motions. By default the distance is the angle between two
        rotations. Only equal moments have a closed-form distance.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> from scipy.spatial.transform import Rotation
    >>> turn = Rotation.from_rotvec([0, 0, 2.5])
    >>> round(float(me.Rotations().exact_distance(Rotation.identity(), turn)), 6)
    2.5
    """

    @plainly
    def __init__(self, inertia: ArrayLike = None) -> None:
        matrix, rotations = _checked_inertia(inertia), _RotationMatrices()
        moment = float(matrix[0, 0])
        is_round = torch.equal(matrix, moment * torch.eye(3).to(matrix))
        space = implicit_space(
            ConstrainedGeometry(
                rotations, **_body_geometry(matrix), dimension=3, draw=rotations.draw
            ),
            is_connected=True,
            exact_distance=partial(_turning_distance, moment) if is_round else None,
            spec={"kind": "rotations", "inertia": matrix.tolist()},
        )
        space = replace(space, parameters=fixed_inputs("Rotations", inertia))
        if is_round:
            space = with_closed_forms(space, ClosedForms(_rotation_exp, _rotation_log))
        super().__init__(
            "Rotations",
            space,
            names=[f"r{row}{column}" for row in "123" for column in "123"],
            check=False,
        )
