"""Where the Eikonal residual is measured: uniform points, and points drawn by curvature."""

import functools

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import (
    Manifold,
    Sampler,
    Space,
    are_joined,
    draw_joined_pairs,
    space_of,
)
from manifold_eikonal.training.planning import Plan

_STATES_PER_CHAIN = 64
_BATCHES_PER_CHAINS = 2000
# A pool serves so many batches, and holds up to so many coordinates of each end.
_BATCHES_PER_POOL, _POOL_ENTRIES = 250, 2**19
_NEAREST_IN_VOID = 0.05


def checked_sampler(space: Space, sampler: Sampler) -> Sampler:
    """A user's sampler, whose points are checked and made float64."""

    def draw(count: int, generator: torch.Generator) -> Tensor:
        x = space.points.checked(sampler(count, generator), "from the sampler")
        if x.shape != (count, space.dim):
            raise InputError(
                f"Asked for {count} points, the sampler returned shape {tuple(x.shape)}; "
                f"it must return {(count, space.dim)}."
            )
        return space.points.project(x.detach().to("cpu", torch.float64))

    return draw


def keyed_generator(
    seed: int, purpose: str, *counters: int, device: torch.device | str = "cpu"
) -> torch.Generator:
    """A generator that depends on nothing but its key, so any batch can be made again."""
    key = np.random.SeedSequence([seed, int.from_bytes(purpose.encode()[:4]), *counters])
    return torch.Generator(device).manual_seed(int(key.generate_state(1, np.uint64)[0]))


def curvature_samples(
    manifold: Manifold,
    chains: int,
    states: int,
    step_size: float,
    burn_in: int,
    generator: torch.Generator,
) -> Tensor:
    """`(chains * states, dim)` points with density |R|, by parallel Metropolis-Hastings chains."""
    space = space_of(manifold)
    domain, constraints = space.domain, space.geometry.constraints
    draw = domain.uniform if constraints is None else space.points.draw
    # Chains start where a larger uniform draw shows curvature: narrow summits are slow to find.
    candidates = draw(chains * max(1, burn_in // 2), generator)
    densities = manifold.ricci_scalar(candidates).abs()
    first = torch.multinomial(densities + 1e-300, chains, replacement=True, generator=generator)
    x, density = candidates[first], densities[first]
    kept = []
    for step in range(burn_in + states):
        noise = torch.empty_like(x).normal_(generator=generator)
        proposal = domain.wrap(
            x + step_size * domain.width.to(x) * noise / max(1, domain.dim / 2) ** 0.5
        )
        inside = (proposal == domain.clamp(proposal)).all(-1)
        if constraints is not None:
            inside = constraints.is_inside(proposal)
            proposal = constraints.project(proposal, for_paths=False)
            inside &= space.points.admits(proposal)
        proposed = manifold.ricci_scalar(torch.where(inside[:, None], proposal, x)).abs()
        # A product, not a ratio: where R = 0 on both sides the chain simply wanders.
        accepted = inside & (
            torch.empty_like(density).uniform_(generator=generator) * density <= proposed
        )
        x = torch.where(accepted[:, None], proposal, x)
        density = torch.where(accepted, proposed, density)
        if step >= burn_in:
            kept.append(x)
    return torch.cat(kept)


def pulled_towards(space: Space, p: Tensor, q: Tensor, share: Tensor) -> Tensor:
    """Points `(n, dim)` a `share` `(n, 1)` of the way from p to q; q where no path leads there."""
    pulled = space.points.project(p + share * space.domain.difference(p, q))
    return torch.where(are_joined(space.points, p, pulled)[:, None], pulled, q)


def void_pairs(plan: Plan, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Near and far pairs `(count, dim)` in the voids between data, which are rare by chance."""
    assert plan.coverage is not None
    space, draw = plan.space, plan.coverage.draw_anywhere
    p, q = draw_joined_pairs(space.points, draw, count, generator, plan.source)
    share = _NEAREST_IN_VOID ** torch.rand(count, 1, generator=generator, dtype=q.dtype)
    return p, pulled_towards(space, p, q, share)


class PairSampler:
    """Batches of `count` float64 pairs. They come from a pool on the `device`, which the host fills
    again now and then."""

    def __init__(self, plan: Plan, count: int, rank: int, device: torch.device) -> None:
        self._plan, self._count, self._rank, self._device = plan, count, rank, device
        self._close = round(count * (plan.settings.sampler.close_share or 0))
        most = min(_BATCHES_PER_POOL, plan.max_steps)
        self._held = max(1, min(most, _POOL_ENTRIES // max(1, count * plan.space.dim)))
        # Where any two points are a pair, a pool gives new ones if its ends are matched anew.
        is_connected = plan.space.points.region(plan.typical_points[:1]) is None
        self._served = min(most, self._held**2) if is_connected and not self._close else self._held
        self._pools: dict[int, Tensor] = {}
        self._curved: dict[int, Tensor] = {}

    def _points(self, batch: int, count: int, generator: torch.Generator) -> Tensor:
        plan, settings, period = (
            self._plan,
            self._plan.settings.sampler,
            batch // _BATCHES_PER_CHAINS,
        )
        x = plan.draw(count, generator)
        if not settings.curvature_share:
            return x
        if period not in self._curved:
            chains = (settings.chains, _STATES_PER_CHAIN, settings.step_size, settings.burn_in)
            own = keyed_generator(plan.settings.seed, "pool", self._rank, period)
            self._curved = {period: curvature_samples(plan.manifold, *chains, own)}
        curved = self._curved[period]
        drawn = curved[torch.randint(len(curved), (count,), generator=generator)]
        is_curved = torch.rand(count, 1, generator=generator) < settings.curvature_share
        return plan.space.points.project(torch.where(is_curved, drawn, x))

    def _pool(self, number: int) -> Tensor:
        """`(2, batches, count, dim)`. Some pairs are pulled close, as in many dimensions none would
        be."""
        plan, space, close = self._plan, self._plan.space, self._close * self._held
        if not self._count:
            return torch.zeros(2, self._held, 0, space.dim, dtype=torch.float64)
        generator = keyed_generator(plan.settings.seed, "pairs", self._rank, number)
        draw = functools.partial(self._points, number * self._served)
        p, q = draw_joined_pairs(
            space.points, draw, self._count * self._held, generator, plan.source
        )
        if close:
            share = 0.02 + 0.98 * torch.rand(close, 1, generator=generator, dtype=q.dtype)
            q[:close] = pulled_towards(space, p[:close], q[:close], share)
        return torch.stack([p, q]).unflatten(1, (self._count, -1)).transpose(1, 2).contiguous()

    def pairs(self, batch: int) -> tuple[Tensor, Tensor]:
        """`(count, dim)` twice."""
        number, turn = divmod(batch, self._served)
        if number not in self._pools:
            self._pools = {number: self._pool(number).to(self._device)}
        p, q = self._pools[number]
        return p[turn % self._held], q[(turn + turn // self._held) % self._held]
