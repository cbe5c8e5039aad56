"""A cost of the user's own, and the checks that it is one."""

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, built_once, exact_derivatives
from manifold_eikonal.geometry import (
    Domain,
    PointFunction,
    box_samples,
    check_seams,
    dot,
    find_kink,
    require_finite,
    show_point,
)
from manifold_eikonal.spaces.charts.directed._geometry import DirectedGeometry

_DIRECTIONS = 8
_SLACK = 1e-6
# The first wins a tie, and is always positive definite.
_COUPLINGS = (0.0, 0.5, 0.75, 0.9, 0.99, 1.0)


class FinslerGeometry(DirectedGeometry):
    """`cost` takes each point and its step side by side, `(..., 2 dim) -> (..., 1)`. With
    `reverse`, every step is taken backwards."""

    def __init__(self, domain: Domain, cost: PointFunction, reverse: bool) -> None:
        self._cost, self._sign = cost, -1 if reverse else 1
        super().__init__(domain, metric=self._function)

    def conditions(self, x: Tensor) -> Tensor:
        return x

    def cost_under(self, conditions: Tensor, v: Tensor) -> Tensor:
        return self._cost(torch.cat([conditions, self._sign * v], -1))[..., 0]

    @built_once
    def fitting_steps(self) -> Tensor:
        axes = torch.eye(self.dim, dtype=torch.float64)
        there, back = (self._costs_along(self.samples(64), way) for way in (axes, -axes))
        return 2 / (there + back).median(0)[0]

    @built_once
    def _coupling(self) -> float:
        """A cost with flat sides can make the whole fit singular, and a weaker one closer."""
        x = self.samples(64).repeat(16, 1)
        v = self._random_steps(x, 2)

        def worst_miss(coupling: float) -> float:
            metric, drift = self._fitted_with(x, coupling)
            fit = dot(dot(metric, v[:, None]), v).sqrt() + dot(drift, v)
            is_regular = bool((torch.linalg.cholesky_ex(metric)[1] == 0).all())
            miss = (fit / self.cost_under(x, v)).log().abs().nan_to_num(torch.inf).max()
            return float(miss) if is_regular else torch.inf

        return min(_COUPLINGS, key=worst_miss)

    def _fitted(self, conditions: Tensor) -> tuple[Tensor, Tensor]:
        return self._fitted_with(conditions, self._coupling)

    def _random_steps(self, x: Tensor, seed: int) -> Tensor:
        noise = torch.empty_like(x).normal_(generator=torch.Generator().manual_seed(seed))
        return noise * self.fitting_steps

    @built_once
    def kink(self) -> Tensor | None:
        x = self.samples(32, 1)
        # Along lines that turn the step about half-way round, and never pass through 0.
        first, second = self._random_steps(x[:16], 0), self._random_steps(x[:16], 1)
        second = second.abs() * first.sign() if self.dim == 1 else second
        start, stop = torch.cat([x, torch.cat([first, second])], 1).chunk(2)
        found = find_kink(self._cost, start, stop)
        return None if found is None else found[: self.dim]

    def _refuse(self, wrong: Tensor, x: Tensor, v: Tensor, fault: str, advice: str) -> None:
        if wrong.any():
            place, step = show_point(x[wrong][0]), show_point(v[wrong][0])
            raise InputError(f"The cost {fault} at {place}, for the velocity {step}. {advice}")

    def _require_positive(self, x: Tensor, v: Tensor) -> Tensor:
        cost = self.cost_under(x, v)
        advice = "Every step must cost something: correct the function, or narrow the bounds."
        self._refuse(~((cost > 0) & cost.isfinite()), x, v, "is not positive and finite", advice)
        return cost

    @exact_derivatives
    def check(self) -> None:
        inner, edge = box_samples(self.domain)
        axes = torch.eye(self.dim, dtype=torch.float64)
        for axis in torch.cat([axes, -axes]):
            self._require_positive(inner, axis.expand_as(inner))
        x = inner.repeat(_DIRECTIONS, 1)
        v, w = self._random_steps(x, 0), self._random_steps(x, 1)
        cost = self._require_positive(x, v)
        for factor in (1e-3, 7.0):
            self._refuse(
                ~((self.cost_under(x, factor * v) / (factor * cost) - 1).abs() <= 1e-4),
                x,
                v,
                "does not scale with the velocity",
                "Twice the velocity must cost twice as much, as a length does: take the root of a "
                "squared cost, and add no constant.",
            )
        detour = cost + self._require_positive(x, w)
        self._refuse(
            self.cost_under(x, v + w) > detour * (1 + _SLACK),
            x,
            v + w,
            "is not convex",
            "A zigzag is cheaper there than the straight step, so no path is the shortest. Give "
            "each step the cost of its best zigzag, as from_walking does for a pace.",
        )
        # The fit shows where a step is cheapest, which random ones can miss.
        metric, drift = self.metric_and_drift(inner)
        cheapest = -torch.linalg.lstsq(metric, drift[..., None])[0][..., 0]
        moving = (cheapest != 0).any(1) & cheapest.isfinite().all(1)
        self._require_positive(inner[moving], cheapest[moving])
        require_finite(self.metric(edge), edge, "cost")
        check_seams(
            lambda at: torch.cat([part.flatten(1) for part in self.metric_and_drift(at)], 1),
            self.domain,
            self.samples(16),
            "cost",
        )
