"""How far off each distance may be, going by where it lies between the hubs' bounds."""

import torch
from torch import Tensor

from manifold_eikonal.fields.model import DistanceModel, learned

# The share of pairs whose error the estimate is meant to exceed.
_SHARE = 0.985
_WIDTH, _BATCH = 32, 2048
_PAIRS_PER_STEP, _LEAST_STEPS = 100, 150
_LEAST_ERROR = 3e-5


def _signs(model: DistanceModel, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """The distances `(n,)`, and float32 signs `(n, 5)` of how good they are."""
    assert model.hubs is not None
    a, b = model.encode(p), model.encode(q)
    distance = model.between(a, b)
    own = (distance / model.scale).clamp(1e-9, 1e9)
    upper, lower = model.hubs.bounds(a.located, b.located)
    others = (upper, lower, learned(model.pairs(a, b)))
    closeness = model.space.close_pairs.separation(p, q) / max(model.close_radius, 1e-30)
    signs = [(1e3 * (other / own - 1)).asinh() / 4 for other in others]
    signs += [own.log().clamp_min(-5) / 2, (4 * closeness - 4).clamp(-1.5, 0.5)]
    return distance, torch.stack([sign.float() for sign in signs], 1)


def _log_error_estimate(weights: dict[str, Tensor], signs: Tensor) -> Tensor:
    hidden, shift, output, level = (
        weights[k].to(signs) for k in ("hidden", "shift", "output", "level")
    )
    return (signs @ hidden + shift).tanh() @ output + level


def _log_errors(model: DistanceModel, p: Tensor, q: Tensor, true: Tensor) -> tuple[Tensor, Tensor]:
    distance, signs = _signs(model, p, q)
    return signs, ((distance / true - 1).abs() + _LEAST_ERROR).log().float()


def fitted_error_estimator(
    model: DistanceModel, seen: tuple[Tensor, ...], unseen: tuple[Tensor, ...]
) -> dict[str, Tensor]:
    """The weights of a small network, by quantile regression on pairs `(p, q, distance)`.

    Its shape comes from many that training has `seen`, and its level from `unseen` ones.
    """
    signs, errors = _log_errors(model, *seen)
    generator = torch.Generator().manual_seed(0)
    weights = {
        "hidden": torch.randn(signs.shape[1], _WIDTH, generator=generator, dtype=torch.float32) / 2,
        "shift": signs.new_zeros(_WIDTH),
        "output": signs.new_zeros(_WIDTH),
        "level": errors.quantile(_SHARE),
    }
    optimizer = torch.optim.Adam([part.requires_grad_() for part in weights.values()])
    steps = max(_LEAST_STEPS, len(signs) // _PAIRS_PER_STEP)
    with torch.enable_grad():
        for step in range(steps):
            rows = torch.randint(len(signs), (_BATCH,), generator=generator)
            miss = errors[rows] - _log_error_estimate(weights, signs[rows])
            optimizer.param_groups[0]["lr"] = 0.04 * (1 - step / steps)
            optimizer.zero_grad()
            torch.maximum(_SHARE * miss, (_SHARE - 1) * miss).mean().backward()
            optimizer.step()
    weights = {name: part.detach() for name, part in weights.items()}
    signs, errors = _log_errors(model, *unseen)
    shortfall = (errors - _log_error_estimate(weights, signs)).quantile(_SHARE)
    return {**weights, "level": weights["level"] + shortfall.clamp_min(0)}


def tight_bounds_of(model: DistanceModel, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """`(n,)` values on both sides of the distance, for a model that has an `error_estimator`."""
    assert model.error_estimator is not None
    distance, signs = _signs(model, p, q)
    error = _log_error_estimate(model.error_estimator, signs).exp().clamp_max(0.9).to(distance)
    return distance * (1 - error), distance * (1 + error)
