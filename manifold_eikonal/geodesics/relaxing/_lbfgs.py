"""L-BFGS on the discrete energy of many paths, each with its own history and step.

An iteration costs one forward and one backward pass, where Newton's costs `dim` of each. It reads
no value, so an accelerator never waits for the host in it. At the walls it is Bertsekas's
two-metric projection.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core import is_accelerator
from manifold_eikonal.geodesics._polylines import squared_lengths_at_once
from manifold_eikonal.geodesics.relaxing._preconditioner import (
    Preconditioner,
    preconditioner_for,
    section_metrics,
)
from manifold_eikonal.geometry import Geometry

_MEMORY = 6
_MOST_ITERATIONS = 160
# What a path gained in this last share of its iterations, or in the least number of them, is the
# estimate of what it has left to gain. A fixed number would be fooled by a slow descent.
_WINDOW_SHARE, _LEAST_WINDOW = 0.4, 5
# The iterations at which the metric is measured, and how often the walls are heeded in between.
_REFRESH, _REPIN = (0, 8, 20, 40, 80), 2
_FIRST_SCALE, _BACK_OFF = 0.7, 0.3
# Finished paths are set aside once they are this share of the rest. That takes a look at the
# values, which an accelerator gets only once in so many iterations.
_FINISHED_SHARE, _BETWEEN_LOOKS = 0.1, 8


class _Pair(NamedTuple):
    """A `step` and the `change` of the gradient, with the `weight` 1 / (step · change), or 0."""

    step: Tensor
    change: Tensor
    weight: Tensor


class Descended(NamedTuple):
    """Relaxed `paths`, and the `gradient` `(paths, inner nodes, dim)` of half their energy.

    `remaining` `(paths,)` estimates the share by which each is still too long. `sizes`
    `(paths, dim)` are the usual lengths of the axes along it.
    """

    paths: Tensor
    gradient: Tensor
    remaining: Tensor
    sizes: Tensor


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """`(paths, 1, 1)`, of two `(paths, nodes, dim)`."""
    return (a * b).sum((1, 2), keepdim=True)


def _energy_and_gradient(geometry: Geometry, paths: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        x = paths.detach().requires_grad_()
        if not geometry.has_immersion:
            energy = squared_lengths_at_once(geometry, x).sum(1) / 2
            return energy.detach(), torch.autograd.grad(energy.sum(), x)[0][:, 1:-1]
        places = geometry.immerse(x)
    # By hand, as autograd would pass over a decoder's many outputs several times more.
    chords = places.detach().diff(dim=1)
    pull = torch.zeros_like(places)
    torch.sub(chords[:, :-1], chords[:, 1:], out=pull[:, 1:-1])
    energy = torch.linalg.vector_norm(chords.flatten(1), dim=1).square() / 2
    return energy, torch.autograd.grad(places, x, pull)[0][:, 1:-1]


def _taken(parts: Any, rows: Tensor) -> Any:
    return type(parts)(*(part[rows] for part in parts))


class Descent:
    """Of `paths` `(paths, 2^k + 1, dim)`, in their own precision."""

    def __init__(self, geometry: Geometry, paths: Tensor) -> None:
        self._geometry, self.paths = geometry, paths
        energy, self._gradient = _energy_and_gradient(geometry, paths)
        self._energies = energy[:, None]
        self._history: list[_Pair] = []
        self._share = torch.ones_like(paths[:, :1, :1])
        self._scale = _FIRST_SCALE * self._share
        self._preconditioner: Preconditioner

    def _direction(self, free: Tensor) -> Tensor:
        """The two-loop recursion, within the `free` coordinates."""
        rest, shares = self._gradient * free, []
        for pair in reversed(self._history):
            shares.append(pair.weight * _inner(pair.step, rest))
            rest.addcmul_(shares[-1], pair.change, value=-1)
        last = self._history[-1] if self._history else _Pair(rest, rest, 0 * self._scale)
        both = torch.stack([rest * free, last.change], 1)
        move, answer = self._preconditioner.solve(both).unbind(1)
        fitted = 1 / (last.weight * _inner(last.change, answer))
        self._scale = torch.where(fitted.isfinite() & (fitted > 0), fitted, self._scale)
        move = move * self._scale * free
        for pair in self._history:
            move.addcmul_(pair.step, shares.pop() - pair.weight * _inner(pair.change, move))
        return move * free

    def step(self) -> None:
        geometry, iteration = self._geometry, self._energies.shape[1] - 1
        inner, gradient, energy = self.paths[:, 1:-1], self._gradient, self._energies[:, -1]
        low, high = geometry.domain.walls(inner, for_paths=True)
        free = ~(((inner <= low) & (gradient > 0)) | ((inner >= high) & (gradient < 0)))
        if iteration in _REFRESH:
            metrics = section_metrics(geometry, self.paths)
            self._preconditioner = preconditioner_for(metrics, free)
            self._sizes = metrics.diagonal(dim1=2, dim2=3).mean(1).sqrt()
        elif iteration % _REPIN == 0:
            self._preconditioner.pin(free)
        free = free.to(inner.dtype)
        move = (self._share * self._direction(free)).nan_to_num(0, 0, 0)
        trial = self.paths.clone()
        trial[:, 1:-1] = (inner - move).clamp(low, high)
        new_energy, new_gradient = _energy_and_gradient(geometry, trial)
        better = (new_energy < energy) & new_gradient.sum((1, 2)).isfinite()

        step, change = trial[:, 1:-1] - inner, (new_gradient - gradient) * free
        curvature, accepted = _inner(step, change.nan_to_num_(0, 0, 0)), better[:, None, None]
        weight = torch.where(accepted & (curvature > 0), 1 / curvature, 0).nan_to_num(0, 0, 0)
        self._history = [*self._history[1 - _MEMORY :], _Pair(step, change, weight)]
        self._share = torch.where(accepted, (2 * self._share).clamp_max(1), _BACK_OFF * self._share)
        self.paths = torch.where(accepted, trial, self.paths)
        self._gradient = torch.where(accepted, new_gradient, gradient)
        latest = torch.where(better, new_energy, energy)
        self._energies = torch.cat([self._energies, latest[:, None]], 1)

    def remaining(self) -> Tensor:
        window = max(_LEAST_WINDOW, round(_WINDOW_SHARE * (self._energies.shape[1] - 2)))
        # A length is the root of an energy.
        return (self._energies[:, -1 - window] / self._energies[:, -1] - 1) / 2

    def result(self) -> Descended:
        return Descended(self.paths, self._gradient, self.remaining(), self._sizes)

    def keep(self, rows: Tensor) -> None:
        for name in ("paths", "_gradient", "_energies", "_share", "_scale", "_sizes"):
            setattr(self, name, getattr(self, name)[rows])
        self._preconditioner.keep(rows)
        self._history = [_taken(pair, rows) for pair in self._history]


def descended(
    geometry: Geometry,
    paths: Tensor,
    tolerance: float,
    iterations: int = _MOST_ITERATIONS,
) -> tuple[Descended, int]:
    """Relax until each path has less than `tolerance` left to gain. Also counts node passes."""
    descent, rows = Descent(geometry, paths), torch.arange(len(paths), device=paths.device)
    between, work = _BETWEEN_LOOKS if is_accelerator(paths.device) else 1, 0
    parts: list[tuple[Tensor, ...]] = []
    for count in range(1, iterations + 1):
        descent.step()
        work += descent.paths.shape[:2].numel()
        if count < _LEAST_WINDOW or count % between:
            continue
        is_moving = descent.remaining() > tolerance
        if (moving := int(is_moving.sum())) == 0:
            break
        if moving <= (1 - _FINISHED_SHARE) * len(rows):
            stay, leave = (
                is_moving.byte().argsort(descending=True, stable=True).tensor_split([moving])
            )
            parts.append((rows[leave], *_taken(descent.result(), leave)))
            descent.keep(stay)
            rows = rows[stay]
    order, *found = map(torch.cat, zip(*parts, (rows, *descent.result()), strict=True))
    return _taken(Descended(*found), order.argsort()), work
