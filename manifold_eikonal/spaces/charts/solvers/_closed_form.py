"""Shortest paths by formula."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal.geometry import (
    CAREFULLY,
    ClosedForms,
    Geodesics,
    PathSolver,
    Probe,
    Request,
    Sampler,
    Space,
    push_forward,
)


class _ClosedFormSolver(PathSolver):
    """Paths to learn from are left to the `numerical` solver, so that no field trains on the
    formula that scores it."""

    def __init__(self, space: Space, numerical: PathSolver) -> None:
        self._space, self.numerical = space, numerical

    def probe(self, draw: Sampler) -> Probe:
        return self.numerical.probe(draw)

    def around(self, draw: Sampler) -> PathSolver:
        return _ClosedFormSolver(self._space, self.numerical.around(draw))

    def solve(self, p: Tensor, q: Tensor, request: Request = CAREFULLY) -> Geodesics:
        if request.care != "careful":
            return self.numerical.solve(p, q, request)
        space, (exp, log, *_) = self._space, self._space.closed_forms
        assert exp is not None and log is not None and space.exact_distance is not None
        length, start = space.exact_distance(p, q), log(p, q)
        ticks = torch.linspace(0, 1, request.segments + 1, dtype=p.dtype, device=p.device)
        inner = exp(p[:, None], ticks[1:-1, None] * start[:, None])
        points = torch.cat([p[:, None], inner, q[:, None]], 1)
        velocities = torch.gradient(points, dim=1)[0] * request.segments
        # Not the log at q, which may be that of another path if the two ends are opposite.
        velocities[:, 0] = start
        velocities[:, -1] = push_forward(partial(exp, p), start, start)[1]
        units = velocities / length.masked_fill(length == 0, torch.inf)[:, None, None]
        return Geodesics(
            points,
            space.geometry.lower(points, units),
            along=length[:, None] * ticks,
            error=torch.zeros_like(length),
            converged=length.isfinite(),
            work=0,
        )


def with_closed_forms(space: Space, forms: ClosedForms) -> Space:
    space = replace(space, closed_forms=forms)
    return (
        space
        if forms.log is None
        else replace(space, solver=_ClosedFormSolver(space, space.solver))
    )
