"""Running a solver on any number of pairs."""

import torch
from torch import Tensor

from manifold_eikonal._core import progress_bar
from manifold_eikonal.geodesics._first_order import paths_at_once
from manifold_eikonal.geometry import Geodesics, PathSolver, Request, Space

_NUMBERS_AT_ONCE = 2**20


def _solved_from(solver: PathSolver, p: Tensor, q: Tensor, request: Request) -> Geodesics:
    """A path that does not converge from its initial route is searched for afresh."""
    paths = solver.solve(p, q, request)
    if request.initial is None:
        return paths
    rows = (~(paths.converged & paths.length.isfinite())).nonzero()[:, 0]
    if len(rows):
        paths.put(rows, solver.solve(p[rows], q[rows], request._replace(initial=None)))
    return paths


def solved_paths(
    space: Space, p: Tensor, q: Tensor, solver: PathSolver, request: Request, progress: bool = False
) -> Geodesics:
    """In float64, on the device of the reachable pairs `(n, dim)`, and in bounded memory."""
    count, nodes, routes = len(p), request.segments + 1, request.initial
    numbers, flags = p.new_zeros(count, dtype=torch.float64), p.new_zeros(count, dtype=torch.bool)
    paths = Geodesics(
        points=numbers.new_zeros(count, nodes, space.dim),
        covectors=numbers.new_zeros(count, nodes, space.dim),
        along=numbers.new_zeros(count, nodes),
        error=numbers,
        converged=flags,
        work=0,
        contested=flags.clone(),
        thin=flags.clone(),
    )
    if space.closed_forms.log is not None and request.care == "careful":
        size = _NUMBERS_AT_ONCE // (nodes * space.dim)
    else:
        size = paths_at_once(space.geometry, p.device) * 128 // max(128, request.segments)
    with progress_bar(count, "paths", "pair", progress) as bar:
        for rows in torch.arange(count, device=p.device).split(max(1, size)) if count else ():
            start, stop = (space.points.settled(x[rows].double()) for x in (p, q))
            some = request if routes is None else request._replace(initial=routes[rows])
            paths.put(rows, solved := _solved_from(solver, start, stop, some).to(p.device))
            for sign in ("contested", "thin"):
                if (found := getattr(solved, sign)) is not None:
                    getattr(paths, sign)[rows] = found
            bar.update(len(rows))
    return paths
