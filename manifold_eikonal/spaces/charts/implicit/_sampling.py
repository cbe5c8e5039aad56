"""Random points of a set that is given by constraints."""

import torch
from torch import Tensor

from manifold_eikonal._core import BuildsOnce, InputError, built_once
from manifold_eikonal.geometry import Constraints, Domain, show_box
from manifold_eikonal.graphs import nearest_among

_POOL, FEW_SEEDS = 8192, 1024
_EVENING_ROUNDS = 5
_NEIGHBOURS = 8
# A subdomain that fills less of its box is sampled as a level set is.
_LEAST_SHARE = 1 / 256
_TRIES = 3


class SetSampler(BuildsOnce):
    """A `Sampler` within a `box`. A subdomain is sampled exactly, by rejection. A level set is
    sampled about evenly by area, around a pool of its points."""

    def __init__(self, constraints: Constraints, box: Domain) -> None:
        self._constraints, self._box = constraints, box

    @built_once
    def _share(self) -> float:
        if self._constraints.equations is not None:
            return 0.0
        return float(self._constraints.is_inside(self._box.spread(_POOL)).double().mean())

    def _are_clear(self, x: Tensor) -> Tensor:
        """`(n,)`: not on a wall or a boundary, where projection piles points up."""
        low, high = self._box.walls(x)
        clearance = self._constraints.boundary(x).gaps
        within = ((x > low) & (x < high)).all(1)
        return within & (clearance > 1e-7 * self._constraints.unit).all(1)

    def _moved(self, x: Tensor, reach: Tensor, generator: torch.Generator) -> Tensor:
        """A random step of about `reach` `(n, 1)` from each point that can take one."""
        constraints, x, rows = self._constraints, x.clone(), torch.arange(len(x))
        for attempt in range(_TRIES):
            noise = torch.randn(x[rows].shape, generator=generator, dtype=x.dtype)
            step = reach[rows] * noise / (2 * x.shape[1]) ** 0.5 / 3**attempt
            moved = self._box.wrap(constraints.project(x[rows] + step))
            clear = self._are_clear(moved)
            x[rows[clear]], rows = moved[clear], rows[~clear]
            if len(rows) == 0:
                break
        return x

    def _projected(self, count: int) -> Tensor:
        x = self._box.wrap(self._constraints.project(self._box.spread(count)))
        return x[x.isfinite().all(1) & ~self._box.outside(x)]

    @built_once
    def few_seeds(self) -> Tensor:
        return (x := self._projected(FEW_SEEDS))[self._are_clear(x)]

    @built_once
    def seeds(self) -> Tensor:
        x = self._projected(_POOL)
        if len(x) == 0:
            wanted = "inside is positive" if self._constraints.equations is None else "it is 0"
            what = "space" if self._constraints.equations is None else "constraint's level set"
            raise InputError(
                f"The {what} is empty: no point of {show_box(self._box.bounds)} was found where "
                f"{wanted}. Check its signs and constants, and that the bounds contain the set."
            )
        clear = self._are_clear(x)
        return x[clear] if clear.sum() > _NEIGHBOURS else x

    @built_once
    def pool(self) -> tuple[Tensor, Tensor]:
        """Points `(n, dim)`, and the radii `(n, 1)` of their neighbourhoods.

        Projected points crowd where the set faces most of the box. Each round draws them again in
        proportion to the room around them.
        """
        x, generator = self.seeds, torch.Generator().manual_seed(0)
        # The room grows with this power of the radius. A higher one would mostly amplify noise.
        power = min(3, max(1, tangent_dimension(self._constraints, x)))
        for _ in range(_EVENING_ROUNDS):
            radius = _radii(x)
            room = (radius / radius.median()).clamp_max(4)[:, 0].nan_to_num(0) ** power + 1e-12
            ticks = (torch.arange(_POOL, dtype=x.dtype) + 0.5) / _POOL * room.sum()
            rows = torch.searchsorted(room.cumsum(0), ticks).clamp_max(len(x) - 1)
            x = self._moved(x[rows], 2 * radius[rows], generator)
        return x, _radii(x)

    def _by_rejection(self, count: int, generator: torch.Generator) -> Tensor:
        found = torch.empty(0, self._box.dim, dtype=torch.float64, device=generator.device)
        while len(found) < count:
            x = self._box.uniform(min(2**20, int(1.1 * count / self._share) + 16), generator)
            found = torch.cat([found, x[self._constraints.is_inside(x)]])
        return found[:count]

    def __call__(self, count: int, generator: torch.Generator) -> Tensor:
        if self._share >= _LEAST_SHARE:
            return self._by_rejection(count, generator)
        x, radius = self.pool
        rows = torch.randint(len(x), (count,), generator=generator)
        return self._moved(x[rows], 2 * radius[rows], generator)


def _radii(x: Tensor) -> Tensor:
    return torch.from_numpy(nearest_among(x.numpy(), x.numpy(), _NEIGHBOURS + 1)[0][:, -1:])


def tangent_dimension(constraints: Constraints, x: Tensor) -> int:
    """The coordinates, less the equations that are independent at most of the points."""
    traces = constraints.projector(x[:256]).diagonal(dim1=1, dim2=2).sum(1)
    return int(traces.round().long().mode()[0])
