"""A shortest path of a product is one in each factor, each travelled at its own steady speed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from manifold_eikonal.geodesics import interpolate, solved_paths
from manifold_eikonal.geometry import (
    CAREFULLY,
    Factor,
    Geodesics,
    Parameters,
    PathSolver,
    PointSet,
    Probe,
    Request,
    Sampler,
    rough_probe,
    tracked_tensors,
)

_FOR_CORNERS = 256


def _solved_alone(factor: Factor, p: Tensor, q: Tensor, request: Request) -> Geodesics:
    (space, columns, _), segments, initial = factor, request.segments, request.initial
    # Elsewhere the nodes are at equal steps already.
    has_corners = space.tags.has_straight_paths and segments > 1
    own = request._replace(
        segments=max(segments, _FOR_CORNERS) if has_corners else segments,
        initial=None if initial is None else initial[..., columns],
    )
    paths = solved_paths(space, p[:, columns], q[:, columns], space.solver, own)
    if has_corners:
        lengths = paths.along.diff(dim=1).nan_to_num(0, 0)
        paths.points, paths.covectors = (
            interpolate(part, lengths, segments) for part in (paths.points, paths.covectors)
        )
    return paths


class ProductSolver(PathSolver):
    def __init__(self, factors: Sequence[Factor], points: PointSet) -> None:
        self._factors, self._points = factors, points

    def probe(self, draw: Sampler) -> Probe:
        return rough_probe(self, self._points, draw)

    def solve(self, p: Tensor, q: Tensor, request: Request = CAREFULLY) -> Geodesics:
        parts = [_solved_alone(factor, p, q, request) for factor in self._factors]
        weights = p.new_tensor([factor.weight for factor in self._factors])[:, None]
        lengths = weights * torch.stack([own.length for own in parts])
        length, ticks = lengths.norm(dim=0), torch.linspace(0, 1, request.segments + 1).to(p)
        shares = (weights * lengths / length).nan_to_num(0)[..., None, None]
        walls = [
            torch.where(own.wall < 0, -1, own.wall + 2 * factor.columns.start)
            for own, factor in zip(parts, self._factors, strict=True)
        ]

        def in_any(sign: str) -> Tensor | None:
            found = [getattr(own, sign) for own in parts if getattr(own, sign) is not None]
            return torch.stack(found).any(0) if found else None

        return Geodesics(
            points=torch.cat([own.points for own in parts], 2),
            covectors=torch.cat(
                [k * own.covectors for k, own in zip(shares, parts, strict=True)], 2
            ),
            along=(length[:, None] * ticks).nan_to_num(0, torch.inf),
            error=torch.stack([own.error for own in parts]).amax(0),
            converged=torch.stack([own.converged for own in parts]).all(0),
            work=sum(own.work for own in parts),
            contested=in_any("contested"),
            thin=in_any("thin"),
            wall=torch.stack(walls).amax(0),
        )


class ProductParameters(Parameters):
    """Those of the factors that have any."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self._own = [(f.space.parameters, f) for f in factors if f.space.parameters is not None]

    @property
    def tensors(self) -> list[Tensor]:
        return [x for own, _ in self._own for x in own.tensors]

    @property
    def are_learned(self) -> bool:
        return any(own.are_learned for own, _ in self._own)

    def have_changed(self) -> bool:
        return any(own.have_changed() for own, _ in self._own)

    @property
    def path_segments(self) -> int:
        return max(own.path_segments for own, _ in self._own)

    def length_changes(self, paths: Tensor, length: Tensor) -> Tensor:
        changes = torch.zeros_like(length)
        for own, factor in self._own:
            if tracked_tensors(own):
                request = Request(paths.shape[1] - 1, initial=paths)
                alone = _solved_alone(factor, paths[:, 0], paths[:, -1], request)
                share = (factor.weight**2 * alone.length / length).nan_to_num(0)
                changes = changes + share * own.length_changes(alone.points, alone.length)
        return changes
