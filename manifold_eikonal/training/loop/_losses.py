"""The metric-constrained Eikonal residual, and the anchors' distance and tangent errors."""

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from manifold_eikonal.fields import DistanceModel
from manifold_eikonal.geometry import dot
from manifold_eikonal.training.loop._data import Batch
from manifold_eikonal.training.planning import LossSettings

# With hubs: the weight of the network's own error, and the knees of the far smaller blended one.
# The first knee suits the usual pair, and the second makes the rare bad one count.
_OWN_WEIGHT = 0.6
_BLENDED_DELTAS = (1e-3, 2e-2)


def _huber(error: Tensor, delta: float, weights: Tensor | float = 1.0) -> Tensor:
    each = smooth_l1_loss(error, torch.zeros_like(error), reduction="none", beta=delta)
    return (weights * each).mean()


def _miss(
    predicted: Tensor, true: Tensor, scale: Tensor, delta: float, weights: Tensor | float = 1.0
) -> Tensor:
    """Between absolute and relative error, so that short pairs count without dominating."""
    error = (predicted / scale - true / scale) / (true / scale + 0.07).sqrt()
    return 2 * _huber(error, delta, weights)


def _need_of_the_network(distance: Tensor) -> Tensor:
    """Weights for pairs so many typical distances apart: the hubs answer for the far ones."""
    return 0.1 + 4 / (1 + (distance / 0.4) ** 4)


def _tunnelling(learned: Tensor, true: Tensor, chord: Tensor) -> Tensor:
    """By how many e-folds beyond one the excess over the chord is too small, where it is large.

    A saturated softplus passes on no gradient of the plain error, but does of its logarithm.
    """
    own, wanted = ((d / chord.clamp_min(1e-30) - 1).clamp(0, 20) + 1e-6 for d in (learned, true))
    return (((wanted / own).log() - 1).relu() * wanted.clamp_max(0.5)).mean()


def _distances(model: DistanceModel, points: Tensor) -> Tensor:
    """The network's own `(n,)`, for points `(2, n, dim)`, encoded in one pass."""
    return model.learned(*model.encode(points).halves())


def _squared_norm(model: DistanceModel, x: Tensor, covectors: Tensor) -> Tensor:
    """The value and the gradient of wᵀ g⁻¹ w `(...)`, with no inverse to form or to track."""
    with torch.no_grad():
        vectors = model.space.geometry.raise_index(x.detach(), covectors.detach())
    return dot(2 * covectors - covectors.detach(), vectors)


def loss_terms(
    model: DistanceModel, batch: Batch, settings: LossSettings, delta: float, labelled: int = 0
) -> dict[str, Tensor]:
    """The unweighted terms, free of units. Errors below `delta` count by their square.

    The last `labelled` of the batch's values come from the hubs' rows.
    """
    terms, predicted, known = {}, [], len(batch.tangents.p)
    blended = tunnelling = None
    if len(batch.values.p):
        pairs = torch.stack([batch.values.p, batch.values.q])
        if model.hubs is None:
            predicted.append(_distances(model, pairs))
        else:
            a, b = model.encode(pairs).halves()
            predicted.append(model.learned(a, b))
            # The gate must not learn from labels: with a hub at one end, the bounds are exact.
            solved = slice(len(batch.values.p) - labelled)
            blended = model.with_hubs(a.take(solved), b.take(solved), predicted[0][solved])
            if model.space.geometry.has_immersion:
                chord = model.chord(a, b) * model.lift.scale
                tunnelling = _tunnelling(predicted[0], batch.values.distance.to(chord), chord)
    if known or len(batch.p):
        ends = torch.stack(
            [torch.cat([batch.tangents.p, batch.p]), torch.cat([batch.tangents.q, batch.q])]
        )
        distance = _distances(model, ends.requires_grad_())
        covectors = torch.autograd.grad(distance.sum(), ends, create_graph=True)[0]
        predicted.append(distance[:known])
        # The paper needs only the gradient in q, and a single-point field has no other.
        used = slice(1 if model.architecture.single_point or settings.squared_residual else 0, 2)
        true = torch.stack([batch.tangents.p_covector, batch.tangents.q_covector])
        # The tangents' misses and the residual's gradients together, for one call of the metric.
        both = torch.cat([covectors[used, :known] - true[used], covectors[used, known:]], 1)
        squares = _squared_norm(model, ends[used], both)
        if known:
            terms["tangent"] = (squares[:, :known] + delta**2).sqrt().mean() - delta
        if len(batch.p):
            residual = squares[:, known:] - 1
            terms["residual"] = (
                residual.square().mean()
                if settings.squared_residual
                else _huber(residual, 2 * delta)
            )
    if known or len(batch.values.p):
        true = torch.cat([batch.values.distance, batch.tangents.distance])
        # In a volume, or on a folded mesh, the network is needed for far pairs too.
        covered = model.hubs is not None and model.space.dim < 3
        weights = _need_of_the_network(true / model.lift.scale) if covered else 1.0
        terms["anchor"] = _miss(torch.cat(predicted), true, model.lift.scale, delta, weights)
    if blended is not None and len(blended):
        fine, coarse = (
            _miss(blended, batch.values.distance[solved], model.lift.scale, k)
            for k in _BLENDED_DELTAS
        )
        terms["anchor"] = _OWN_WEIGHT * terms["anchor"] + fine + 4 * coarse
        if tunnelling is not None:
            terms["anchor"] = terms["anchor"] + tunnelling
    elif model.gate is not None:
        # Several ranks need a gradient for every weight, used or not.
        idle = 0 * torch.stack([weight.sum() for weight in model.gate.parameters()]).sum()
        terms = {name: term + idle for name, term in terms.items()}
    return terms
