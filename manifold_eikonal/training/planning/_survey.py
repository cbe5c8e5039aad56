"""A quick look at a manifold's geodesics, from which the settings are chosen."""

from dataclasses import dataclass

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, warn
from manifold_eikonal.fields import Lift, ansatz_of
from manifold_eikonal.geometry import Manifold, Sampler, Space, space_of

# In typical distances, the most by which a chord may miss the curve; and a share of its bend.
_ROUND, _BEND = 2e-3, 0.15
_LEAST_PAIRS = 32


@dataclass(frozen=True)
class Survey:
    """What a few solved pairs show.

    `scale` is a typical distance and `ratio` its usual excess over the chord. On a `smooth`
    manifold no pair had two geodesics, touched a wall or needed fine steps; on a `flat` one the
    chord is the distance, and on a `round` one it alone decides the distance. `point_cost` is the
    nominal price of one call of the manifold's function, in microseconds a point.
    """

    scale: float
    ratio: float
    smooth: bool
    flat: bool
    point_cost: float
    round: bool = False


def node_cost(space: Space, survey: Survey) -> float:
    """The nominal microseconds of one Newton update of one node."""
    passes = space.dim * (4 if survey.point_cost > 0.3 else 10)
    return 0.12 * space.dim**2 + passes * survey.point_cost


def _follows(chords: Tensor, lengths: Tensor, radius: float) -> bool:
    """A pilot on solved pairs `(n,)`: whether one smooth curve fits them all, and bends as tightly
    as the whole space of this `radius` does.

    Routes then tie only at opposite points. The network has no creases to learn, and betters hubs.
    """
    if len(lengths) < _LEAST_PAIRS or not lengths.isfinite().all():
        return False
    powers = torch.linalg.vander(lengths.square(), N=4) * lengths[:, None]
    terms = torch.linalg.pinv(powers) @ chords
    # A chord falls short of its arc by length³ curvature² / 24.
    is_whole = abs(24 * terms[1] * radius**2 + 1) < _BEND
    return bool(is_whole and (powers @ terms - chords).abs().max() < _ROUND)


def survey_manifold(manifold: Manifold, draw: Sampler, typical: Tensor) -> Survey:
    space = space_of(manifold)
    if space.geometry.kink is not None:
        warn(
            "The manifold's function has kinks, as ReLU makes. Distances can be learned, but less "
            "accurately, and curvature and exp are unavailable. A smooth activation avoids this.",
            AccuracyWarning,
        )
    p, q, length, smooth = space.solver.probe(draw)
    scale = float(length.nanmedian())
    lift = Lift.fitted(manifold, scale, typical)
    # So far that the chord does not fade. A drift shows the slightest fading.
    reach = p.new_tensor(1e6 if space.geometry.directed else 1e3)
    chord = ansatz_of(lift, reach.log()).chord(lift(p, p.dtype), lift(q, q.dtype))
    ratio = length / (scale * chord)
    flat = smooth and bool((ratio - 1).abs().max() < 1e-8)
    # On a curve, hubs are exact.
    is_round = not smooth and space.geometry.has_immersion and space.geometry.intrinsic_dim > 1
    if is_round:
        radius = float(lift(typical, p.dtype).position.square().sum(1).mean().sqrt())
        is_round = _follows(chord, length / scale, radius)
    cost = space.geometry.point_cost
    return Survey(scale, float(ratio.nanmedian()), smooth, flat, cost, is_round)
