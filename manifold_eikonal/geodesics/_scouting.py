"""Scouting for the best route above three dimensions, by an evolutionary search.

Many routes are relaxed roughly by the first-order solver. Each pair's best is then varied, and
crossed with its rivals. That finds routes which no roadmap is dense enough to hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal.geodesics._first_order import first_nodes, in_chunks
from manifold_eikonal.geodesics._multistart import are_same, are_thin
from manifold_eikonal.geodesics._polylines import fine_lengths, segment_lengths
from manifold_eikonal.geodesics._routes import Candidates
from manifold_eikonal.geodesics.relaxing import descended
from manifold_eikonal.geometry import Geometry

_TOLERANCE, _ITERATIONS = 4e-3, 30
# So many variants are drawn for each that is relaxed.
_DRAWN = 16
# A pair's search ends after so many generations with no gain of this share.
_PATIENCE, _GAIN, _MOST_GENERATIONS = 6, 3e-3, 16
# A rival is a finalist if it is at most this much longer.
_MARGIN, _FINALISTS = 0.02, 3


class Scouted(NamedTuple):
    """The `finalists` among the routes, and which pairs `(n,)` have a `thin` best one."""

    finalists: Candidates
    thin: Tensor


class _Pool(NamedTuple):
    """Relaxed `paths` `(pairs, k, nodes, dim)`, with lengths `(pairs, k)`: `fine` ones, and
    `coarse` ones that are too short where a segment jumps through a wall."""

    paths: Tensor
    fine: Tensor
    coarse: Tensor


def _chosen(values: Tensor, index: Tensor) -> Tensor:
    """Of `(pairs, k, ...)`, each pair's entries `index` `(pairs, m)`."""
    return values[torch.arange(len(values), device=values.device)[:, None], index]


def _relaxed(geometry: Geometry, starts: Tensor) -> _Pool:
    """Flat: `starts` and the result have no axis for the pairs."""
    paths = torch.cat(
        [
            descended(geometry, some, _TOLERANCE, _ITERATIONS)[0].paths
            for some in in_chunks(geometry, starts)
        ]
    )
    lengths = (fine_lengths(geometry, paths, pieces=3), segment_lengths(geometry, paths))
    return _Pool(paths, *(part.sum(1).nan_to_num(torch.inf) for part in lengths))


def _places_by_pair(owner: Tensor, pairs: int) -> tuple[Tensor, Tensor]:
    """Each pair's routes `(pairs, k)`, filled up with its last, and which are no filling."""
    counts = torch.bincount(owner, minlength=pairs)[:, None]
    slots = torch.arange(int(counts.max()), device=owner.device)
    places = counts.cumsum(0) - counts + slots.minimum(counts - 1)
    return owner.argsort(stable=True)[places], slots < counts


def _detours(best: Tensor, width: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Moves `(count, nodes, dim)` of a stretch of a path, along one axis or several."""
    (nodes, dim), along = best.shape[2:], torch.linspace(0, 1, best.shape[2])
    middle, reach, axes, size = torch.rand(4, count, 1, generator=generator)
    middle, reach = 0.1 + 0.8 * middle, 0.15 + 0.6 * reach
    first, last = (middle - reach).clamp_min(0), (middle + reach).clamp_max(1)
    bump = ((along - first) / (middle - first)).minimum((last - along) / (last - middle))
    ranks = torch.rand(count, dim, generator=generator).argsort(1)
    way = torch.randn(count, dim, generator=generator) * (ranks < dim ** (1.25 * axes**2 - 0.25))
    way *= (0.1 + 0.6 * size) / way.abs().amax(1, keepdim=True)
    return ((1.3 * bump).clamp(0, 1).view(count, nodes, 1) * way[:, None]).to(best) * width


def _crossings(pool: _Pool, best: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Moves `(pairs, count, nodes, dim)` that take some axes of a stretch from a rival."""
    along = torch.linspace(0, 1, best.shape[2])
    first, last, share = torch.rand(3, count, 1, generator=generator)
    bump = (6 * (along + 0.8 - 1.6 * first)).clamp(0, 1) * (6 * (0.2 + 1.6 * last - along)).clamp(
        0, 1
    )
    axes = torch.rand(count, best.shape[3], generator=generator) < 0.2 + share
    ranks = torch.randint(pool.fine.shape[1], (count,), generator=generator).to(best.device)
    moves = _chosen(pool.paths, pool.fine.argsort(stable=True)[:, ranks]) - best
    # A rival may go the other way round a periodic axis.
    moves -= moves[:, :, -1:] * along[:, None].to(best)
    return moves * (bump[..., None] * axes[:, None]).to(best)


def _variants(
    geometry: Geometry, pool: _Pool, count: int, generation: int, generator: torch.Generator
) -> Tensor:
    """`(pairs, count, nodes, dim)`: those that are least longer for how far they stray."""
    best, width = (
        _chosen(pool.paths, pool.fine.argmin(1, True)),
        geometry.domain.width.to(pool.fine),
    )
    if generation % 2:
        moves = _detours(best, width, _DRAWN * count, generator)
    else:
        moves = _crossings(pool, best, _DRAWN * count, generator)
    drawn = geometry.domain.clamp(best + moves, for_paths=True)
    lengths = segment_lengths(geometry, drawn.flatten(0, 1)).sum(1).view(drawn.shape[:2])
    gaps = ((drawn - best) / width).square().sum(3).mean(2).sqrt()
    scores = (lengths / pool.fine.amin(1, True) - 1 + _MARGIN).clamp_min(1e-3) / gaps
    scores = scores.masked_fill(gaps < 0.03, torch.inf).nan_to_num(torch.inf)
    return _chosen(drawn, scores.topk(count, largest=False)[1])


def _evolved(geometry: Geometry, pool: _Pool, brood: int) -> _Pool:
    """With `brood` more paths in each generation. The draws are the same for every pair, so that
    a result does not depend on its batch."""
    generator, pairs = torch.Generator().manual_seed(0), len(pool.fine)
    idle = torch.zeros(pairs, dtype=torch.long, device=pool.fine.device)
    for generation in range(_MOST_GENERATIONS if brood else 0):
        if len(rows := (idle < _PATIENCE).nonzero()[:, 0]) == 0:
            break
        parents = _Pool(*(part[rows] for part in pool))
        variants = _variants(geometry, parents, brood, generation, generator).flatten(0, 1)
        born = _relaxed(geometry, first_nodes(geometry, variants))
        pool = _Pool(
            *(torch.cat([part, part[:, :1].repeat_interleave(brood, 1)], 1) for part in pool)
        )
        for part, new in zip(pool, born, strict=True):
            part[rows, -brood:] = new.unflatten(0, (-1, brood))
        has_gained = pool.fine[rows].amin(1) < parents.fine.amin(1) * (1 - _GAIN)
        idle[rows] = torch.where(has_gained, 0, idle[rows] + 1)
    return pool


def _finalists(geometry: Geometry, pool: _Pool) -> Candidates:
    """The shortest routes that differ, and one that only a finer solver can measure."""
    most, left = (
        pool.fine.amin(1, True) * (1 + _MARGIN),
        torch.ones_like(pool.fine, dtype=torch.bool),
    )
    routes, wanted = [], []
    for lengths in (*[pool.fine] * _FINALISTS, pool.coarse):
        least, index = lengths.masked_fill(~left, torch.inf).min(1, True)
        routes.append(_chosen(pool.paths, index))
        wanted.append((least <= most) & left.gather(1, index))
        left &= ~are_same(geometry, pool.paths, routes[-1], as_long=False)
    owner, slot = torch.cat(wanted, 1).nonzero().T
    return torch.cat(routes, 1)[owner, slot], owner


def scouted(
    geometry: Geometry, p: Tensor, q: Tensor, candidates: Sequence[Candidates], brood: int
) -> Scouted:
    """From some `candidates` for each pair, and `brood` variants of the best in each generation."""
    flat = _relaxed(geometry, torch.cat([first_nodes(geometry, some) for some, _ in candidates]))
    places, is_start = _places_by_pair(torch.cat([owner for _, owner in candidates]), len(p))
    starts = _Pool(*(part[places] for part in flat))
    pool = _evolved(geometry, starts, brood)
    least, index = pool.fine.min(1, True)
    as_long = starts.fine <= least * (1 + _TOLERANCE)
    is_same = are_same(geometry, starts.paths, _chosen(pool.paths, index), as_long)
    routes, owner = _finalists(geometry, pool)
    routes = geometry.domain.clamp(routes.double(), for_paths=True)
    routes[:, 0] = p[owner]
    routes[:, -1] += geometry.domain.difference(routes[:, -1], q[owner])
    thin = are_thin((is_same & is_start).sum(1), (~is_same & is_start).sum(1))
    return Scouted((routes, owner), thin)
