"""Where the Eikonal residual is measured: uniform points, and points drawn by curvature."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import Manifold, Sampler, Space, are_joined, space_of
from manifold_eikonal.training.planning import SamplerSettings

_STATES_PER_CHAIN = 64
_STEPS_PER_POOL = 2000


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


def keyed_generator(seed: int, purpose: str, *counters: int) -> torch.Generator:
    """A CPU generator that depends on nothing but its key, so any batch can be made again."""
    key = np.random.SeedSequence([seed, int.from_bytes(purpose.encode()[:4]), *counters])
    return torch.Generator().manual_seed(int(key.generate_state(1, np.uint64)[0]))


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


class PairSampler:
    """Pairs of float64 points, made on the CPU."""

    def __init__(
        self,
        manifold: Manifold,
        draw: Sampler,
        settings: SamplerSettings,
        source: Tensor | None,
        seed: int,
        rank: int,
    ) -> None:
        self._manifold, self._settings, self._source = manifold, settings, source
        self._space, self._draw = space_of(manifold), draw
        self._seed, self._rank = seed, rank
        self._pools: dict[int, Tensor] = {}

    def _pool(self, step: int) -> Tensor:
        period, settings = step // _STEPS_PER_POOL, self._settings
        if period not in self._pools:
            generator = keyed_generator(self._seed, "pool", self._rank, period)
            chains = (settings.chains, _STATES_PER_CHAIN, settings.step_size, settings.burn_in)
            self._pools = {period: curvature_samples(self._manifold, *chains, generator)}
        return self._pools[period]

    def _points(self, count: int, step: int, generator: torch.Generator) -> Tensor:
        x = self._draw(count, generator)
        if self._settings.curvature_share and count:
            pool = self._pool(step)
            drawn = pool[torch.randint(len(pool), (count,), generator=generator)]
            x = torch.where(
                torch.rand(count, 1, generator=generator) < self._settings.curvature_share, drawn, x
            )
            x = self._space.points.project(x)
        return x

    def pairs(self, count: int, step: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """`(count, dim)` twice. Some are pulled close, as in many dimensions none would be."""
        q = self._points(count, step, generator)
        p = (
            self._points(count, step, generator)
            if self._source is None
            else self._source.expand_as(q)
        )
        close = round(count * (self._settings.close_share or 0))
        share = 0.02 + 0.98 * torch.rand(close, 1, generator=generator, dtype=q.dtype)
        q[:close] = p[:close] + share * self._space.domain.difference(p[:close], q[:close])
        q = self._space.points.project(q)
        joined = are_joined(self._space.points, p, q)
        return (p, q) if joined.all() else (p[joined], q[joined])
