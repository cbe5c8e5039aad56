"""L-BFGS on the discrete energy of an immersion's paths, each with its own history and step.

An iteration costs one forward and one backward pass, where Newton's costs `dim` of each. At the
walls it is Bertsekas's two-metric projection.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal.geodesics.relaxing._preconditioner import Preconditioner
from manifold_eikonal.geometry import Geometry

_MEMORY = 6
_MOST_ITERATIONS = 160
# What a path gained in this last share of its iterations, or in the least number of them, is the
# estimate of what it has left to gain. A fixed number would be fooled by a slow descent.
_WINDOW_SHARE, _LEAST_WINDOW = 0.4, 5
# The iterations at which the metric is measured, and how often the walls are heeded in between.
_REFRESH, _REPIN = (0, 8, 20, 40, 80), 2
_FIRST_SCALE, _BACK_OFF = 0.7, 0.3


class _Pair(NamedTuple):
    """A `step` and the `change` of the gradient, with the `weight` 1 / (step · change), or 0."""

    step: Tensor
    change: Tensor
    weight: Tensor


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """`(paths, 1, 1)`, of two `(paths, nodes, dim)`."""
    return (a * b).sum((1, 2), keepdim=True)


class Descent:
    """Relaxes `paths` `(paths, 2^k + 1, dim)` in place, in their own precision.

    After `run`, `remaining` `(paths,)` estimates the share by which each is still too long, and
    `gradient` `(paths, inner nodes, dim)` is that of half its energy. `work` counts node passes.
    """

    def __init__(self, geometry: Geometry, paths: Tensor) -> None:
        self._geometry, self.paths, self.work = geometry, paths, 0
        self._walls = geometry.domain.walls(paths, for_paths=True)
        self.preconditioner = Preconditioner(geometry, paths)
        self.remaining = torch.full_like(paths[:, 0, 0], torch.inf)
        self._energy, self.gradient = self._evaluated(paths)
        # The rest is only of the `_rows` that are still moving.
        self._rows = torch.arange(len(paths), device=paths.device)
        self._history: list[_Pair] = []
        self._energies = self._energy[:, None]
        self._share = torch.ones_like(paths[:, :1, :1])
        self._scale = _FIRST_SCALE * self._share

    def _evaluated(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        self.work += paths.shape[:2].numel()
        with torch.enable_grad():
            x = paths.detach().requires_grad_()
            places = self._geometry.immerse(x)
        chords = places.detach().diff(dim=1)
        pull = torch.zeros_like(places)
        torch.sub(chords[:, :-1], chords[:, 1:], out=pull[:, 1:-1])
        gradient = torch.autograd.grad(places, x, pull)[0][:, 1:-1]
        return _inner(chords, chords).flatten() / 2, gradient

    def _direction(self, gradient: Tensor, free: Tensor) -> Tensor:
        """The two-loop recursion, within the `free` coordinates."""
        rest, shares = gradient * free, []
        for pair in reversed(self._history):
            shares.append(pair.weight * _inner(pair.step, rest))
            rest.addcmul_(shares[-1], pair.change, value=-1)
        last = self._history[-1] if self._history else _Pair(rest, rest, 0 * self._scale)
        both = torch.stack([rest * free, last.change], 1)
        move, answer = self.preconditioner.solve(self._rows, both).unbind(1)
        fitted = 1 / (last.weight * _inner(last.change, answer))
        self._scale = torch.where(fitted.isfinite() & (fitted > 0), fitted, self._scale)
        move = move * self._scale * free
        for pair in self._history:
            move.addcmul_(pair.step, shares.pop() - pair.weight * _inner(pair.change, move))
        return move * free

    def _step(self, iteration: int) -> None:
        rows, (low, high) = self._rows, self._walls
        paths, gradient, energy = self.paths[rows], self.gradient[rows], self._energies[:, -1]
        inner = paths[:, 1:-1].clone()
        free = ~(((inner <= low) & (gradient > 0)) | ((inner >= high) & (gradient < 0)))
        if iteration % _REPIN == 0:
            self.preconditioner.update(rows, free, paths if iteration in _REFRESH else None)
        move = (self._share * self._direction(gradient, free)).nan_to_num(0, 0, 0)
        paths[:, 1:-1] = (inner - move).clamp(low, high)
        new_energy, new_gradient = self._evaluated(paths)
        better = (new_energy < energy) & new_gradient.sum((1, 2)).isfinite()

        step, change = (
            paths[:, 1:-1] - inner,
            ((new_gradient - gradient) * free).nan_to_num(0, 0, 0),
        )
        curvature, accepted = _inner(step, change), better[:, None, None]
        weight = torch.where(accepted & (curvature > 0), 1 / curvature, 0).nan_to_num(0, 0, 0)
        self._history = [*self._history[1 - _MEMORY :], _Pair(step, change, weight)]
        self._share = torch.where(accepted, (2 * self._share).clamp_max(1), _BACK_OFF * self._share)
        self.paths[rows[better]], self.gradient[rows[better]] = paths[better], new_gradient[better]
        latest = torch.where(better, new_energy, energy)
        self._energies = torch.cat([self._energies, latest[:, None]], 1)

    def _keep(self, moving: Tensor) -> None:
        self._rows, self._energies = self._rows[moving], self._energies[moving]
        self._share, self._scale = self._share[moving], self._scale[moving]
        self._history = [_Pair(*(part[moving] for part in pair)) for pair in self._history]

    def run(self, tolerance: float) -> None:
        for iteration in range(_MOST_ITERATIONS):
            self._step(iteration)
            if iteration + 1 < _LEAST_WINDOW:
                continue
            window = max(_LEAST_WINDOW, round(_WINDOW_SHARE * iteration))
            # A length is the root of an energy.
            gained = (self._energies[:, -1 - window] / self._energies[:, -1] - 1) / 2
            self.remaining[self._rows] = gained
            moving = gained > tolerance
            if not moving.any():
                break
            if not moving.all():
                self._keep(moving)
