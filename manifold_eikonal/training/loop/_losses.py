"""The terms of the loss: the anchors' distances and tangents, and the Eikonal residual.

All are free of units. Huber's loss counts an error below its `delta` by its square.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from manifold_eikonal.fields import DistanceModel, eikonal, learned, squared_dual_norm
from manifold_eikonal.geodesics import in_working_precision, roughly_raised
from manifold_eikonal.geometry import Geometry, solve_small
from manifold_eikonal.training.loop._data import Batch
from manifold_eikonal.training.planning import LossSettings
from manifold_eikonal.training.supervision import AnchorPairs

_HUBER_DELTA = 0.008
# In typical distances. An error is divided by the root of the distance plus this.
_SHORT = 0.07
# With hubs: the weight of the network's own error, and Huber's deltas for the far smaller blended
# one. The fine delta suits the usual pair, and the coarse one makes the rare bad pair count.
_OWN_WEIGHT = 0.6
_FINE_DELTA, _COARSE_DELTA, _COARSE_WEIGHT = 1e-3, 2e-2, 4
# The network's weights on far pairs and on short ones, and the distance at which they change.
_FAR_WEIGHT, _SHORT_WEIGHT, _HUBS_TAKE_OVER = 0.1, 4, 0.4


class _Values(NamedTuple):
    """The network's `own` distances `(n,)`. With hubs, also the `blended` ones of the pairs from
    anchor paths, which come first, and the `tunnelling` term if there is a chord."""

    own: Tensor
    blended: Tensor | None = None
    tunnelling: Tensor | None = None


class _Gradients(NamedTuple):
    """For the tangents' pairs, their `distance` `(n,)` and the squared norms `(ends, n)` of their
    gradients' `misses`. For the residual's pairs, the Eikonal `residuals` `(ends, m)`."""

    distance: Tensor
    misses: Tensor
    residuals: Tensor


def _huber(error: Tensor, delta: float, weights: Tensor | float = 1.0) -> Tensor:
    each = smooth_l1_loss(error, torch.zeros_like(error), reduction="none", beta=delta)
    return (weights * each).mean()


def _distance_loss(
    predicted: Tensor, true: Tensor, scale: Tensor, delta: float, weights: Tensor | float = 1.0
) -> Tensor:
    """Between absolute and relative error, so that short pairs count without dominating."""
    error = (predicted / scale - true / scale) / (true / scale + _SHORT).sqrt()
    return 2 * _huber(error, delta, weights)


def _tangent_loss(squared_misses: Tensor, delta: float) -> Tensor:
    """The pseudo-Huber loss of |∇d - unit tangent|."""
    return (squared_misses + delta**2).sqrt().mean() - delta


def _residual_loss(residual: Tensor, delta: float, squared: bool) -> Tensor:
    """Kelshaw and Magri's is `squared`: their equations 19 and 22."""
    return residual.square().mean() if squared else _huber(residual, 2 * delta)


def _tunnelling_loss(distance: Tensor, true: Tensor, chord: Tensor) -> Tensor:
    """By how many e-folds beyond one the excess over the chord is too small, where it is large.

    A saturated softplus passes on no gradient of the plain error, but does of its logarithm.
    """
    own, wanted = ((d / chord.clamp_min(1e-30) - 1).clamp(0, 20) + 1e-6 for d in (distance, true))
    return (((wanted / own).log() - 1).relu() * wanted.clamp_max(0.5)).mean()


def _network_loss(
    model: DistanceModel, own: Tensor, true: Tensor, delta: float, shortfall: float
) -> Tensor:
    """The error of the network's `own` distances, mostly on the pairs that no hub answers."""
    scale = model.lift.scale
    weights = 1.0 if shortfall == 1 else 1 + (shortfall - 1) * (own < true)
    # In a volume, or on a folded mesh, the network is needed for far pairs too.
    if model.hubs is not None and model.space.geometry.intrinsic_dim < 3:
        weights *= _FAR_WEIGHT + _SHORT_WEIGHT / (1 + (true / scale / _HUBS_TAKE_OVER) ** 4)
    return _distance_loss(own, true, scale, delta, weights)


def _anchor_loss(
    model: DistanceModel,
    batch: Batch,
    values: _Values,
    gradients: _Gradients | None,
    delta: float,
    shortfall: float,
) -> Tensor:
    """The error of all distances that are known: the network's own, and those after the gate."""
    own = values.own if gradients is None else torch.cat([values.own, gradients.distance])
    true = torch.cat([batch.values.distance, batch.tangents.distance])
    loss = _network_loss(model, own, true, delta, shortfall)
    if values.blended is None:
        return loss
    true = true[: len(values.blended)]
    fine = _distance_loss(values.blended, true, model.lift.scale, _FINE_DELTA)
    coarse = _distance_loss(values.blended, true, model.lift.scale, _COARSE_DELTA)
    loss = _OWN_WEIGHT * loss + fine + _COARSE_WEIGHT * coarse
    return loss if values.tunnelling is None else loss + values.tunnelling


def _ends(model: DistanceModel, p: Tensor, q: Tensor) -> Tensor:
    """`(2, n, dim)`, in no more precision than an expensive function needs for this network."""
    ends, is_float32 = torch.stack([p, q]), model.log_reach.dtype == torch.float32
    return in_working_precision(model.space.geometry, ends) if is_float32 else ends


def _distances(model: DistanceModel, points: Tensor) -> Tensor:
    """The network's own `(n,)`, for points `(2, n, dim)`, encoded in one pass."""
    return learned(model.pairs(*model.encode(points).halves())) * model.lift.scale


def _values_of(model: DistanceModel, pairs: AnchorPairs, labelled: int) -> _Values:
    if len(pairs.p) == 0:
        return _Values(model.log_reach.new_zeros(0))
    points = _ends(model, pairs.p, pairs.q)
    if model.hubs is None:
        return _Values(_distances(model, points))
    a, b = model.encode(points).halves()
    every, scale = model.pairs(a, b), model.lift.scale
    own = learned(every)
    # The gate must not learn from labels: with a hub at one end, the bounds are exact.
    solved = slice(len(own) - labelled)
    mended = model.with_hubs(lambda _: own[solved], model.hubs)
    blended = mended(model.pairs(a.take(solved), b.take(solved))) * scale
    if (chord := every.floor()) is None:
        return _Values(own * scale, blended)
    return _Values(
        own * scale, blended, _tunnelling_loss(own, (pairs.distance / scale).to(own), chord)
    )


def _evenly_raised(geometry: Geometry, x: Tensor, covectors: Tensor) -> Tensor:
    return solve_small(geometry.regular_metric(x), covectors)


def _raised_onward(geometry: Geometry, x: Tensor, covectors: Tensor) -> Tensor:
    """For a directed cost, at ends `(1 or 2, n, dim)`. At p, the way on is down the gradient."""
    sign = torch.arange(3 - 2 * len(x), 2, 2, device=x.device)[:, None, None]
    return sign * geometry.raise_index(x, sign * covectors)


def _gradients_of(model: DistanceModel, batch: Batch, both_ends: bool) -> _Gradients | None:
    """The tangents' pairs and the residual's go through the network together."""
    tangents, known = batch.tangents, len(batch.tangents.p)
    if known == 0 and len(batch.p) == 0:
        return None
    ends = _ends(model, torch.cat([tangents.p, batch.p]), torch.cat([tangents.q, batch.q]))
    geometry, fixed, x = model.space.geometry, ends[: 1 - both_ends], ends[1 - both_ends :]
    raise_index = partial(_raised_onward if geometry.directed else roughly_raised, geometry)
    found = eikonal(
        lambda at: _distances(model, torch.cat([fixed, at])), x, raise_index, slice(known, None)
    )
    true = torch.stack([tangents.p_covector, tangents.q_covector])[1 - both_ends :]
    # A miss has no sense of direction.
    raise_index = partial(_evenly_raised if geometry.directed else roughly_raised, geometry)
    misses = squared_dual_norm(raise_index, x[:, :known], found.differential[:, :known] - true)
    return _Gradients(found.value[:known], misses, found.residual)


def loss_terms(
    model: DistanceModel, batch: Batch, settings: LossSettings, labelled: int
) -> dict[str, Tensor]:
    """The unweighted terms. The last `labelled` of the batch's values come from the hubs' rows."""
    values, delta = _values_of(model, batch.values, labelled), _HUBER_DELTA
    # The paper needs only the gradient in q, and a single-point field has no other.
    both_ends = not (settings.squared_residual or model.architecture.single_point)
    gradients = _gradients_of(model, batch, both_ends)

    terms = {}
    if gradients is not None and len(batch.tangents.p):
        terms["tangent"] = _tangent_loss(gradients.misses, delta)
    if gradients is not None and len(batch.p):
        terms["residual"] = _residual_loss(gradients.residuals, delta, settings.squared_residual)
    if len(batch.values.p) or len(batch.tangents.p):
        shortfall = 1.0 if settings.shortfall is None else settings.shortfall
        terms["anchor"] = _anchor_loss(model, batch, values, gradients, delta, shortfall)
    if model.gate is not None and values.blended is None:
        # Several ranks need a gradient for every weight, used or not.
        idle = 0 * torch.stack([weight.sum() for weight in model.gate.parameters()]).sum()
        terms = {name: term + idle for name, term in terms.items()}
    return terms
