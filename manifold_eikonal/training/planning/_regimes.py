"""All tuning by the kind of space: the regimes that a survey sorts it into, and its `Kind`."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

from manifold_eikonal._core import InputError
from manifold_eikonal.geodesics import can_descend, suits_first_order
from manifold_eikonal.geometry import Space
from manifold_eikonal.training.planning._devices import accelerator_of
from manifold_eikonal.training.planning._settings import Settings
from manifold_eikonal.training.planning._survey import Survey


@dataclass(frozen=True)
class Regime:
    """Defaults, named as the settings are. `residual` and `tolerance` apply if there are anchors.

    `anchors` says whether there are any, and `close_anchors` is their `close_share`.
    """

    anchors: bool
    hubs: bool
    residual: float
    tolerance: float
    close_anchors: float
    width: int
    depth: int
    head_width: int
    branches: int
    creases: int
    fourier_features: int
    fourier_scale: float
    hub_features: int
    batch_size: int
    steps: int
    rounds: int = 1
    growth: int = 1
    routes: int = 0
    tangent: float = 0.04
    hub_count: int = 768
    hub_nodes: int = 51_000
    patience: int = 0
    learning_rate: float = 1e-2
    head_depth: int = 2
    shape_features: int = 32
    shortfall: float = 1.0
    anchor_count: int | None = None


# One geodesic for each pair, clear of the walls: the residual leads.
SMOOTH = Regime(
    anchors=True,
    hubs=False,
    residual=0.2,
    tolerance=1e-6,
    close_anchors=0.0,
    width=64,
    depth=3,
    head_width=64,
    branches=1,
    creases=8,
    fourier_features=0,
    fourier_scale=0.7,
    hub_features=0,
    batch_size=512,
    steps=2000,
)
# The chord is the distance, so the model starts exact.
FLAT = replace(SMOOTH, anchors=False, steps=200)

# Routes tie only at antipodes. The network alone then betters hubs, above all in its gradient.
ROUND = replace(
    SMOOTH,
    residual=0.05,
    tolerance=2e-5,
    width=48,
    depth=2,
    head_width=48,
    creases=1,
    batch_size=1024,
    steps=3000,
)

# Rough, with a graph. Hubs take time from each query, and leave the network less to learn.
WITH_HUBS = Regime(
    anchors=True,
    hubs=True,
    residual=0.004,
    tolerance=2e-4,
    close_anchors=0.5,
    width=64,
    depth=2,
    head_width=32,
    branches=4,
    creases=4,
    fourier_features=16,
    fourier_scale=0.7,
    hub_features=0,
    batch_size=1536,
    steps=3000,
    patience=150,
)
# On a formula's surface the hubs set the error, and a larger network gains nothing.
SURFACE_WITH_HUBS = replace(
    WITH_HUBS,
    width=48,
    steps=2000,
    fourier_scale=1.5,
    hub_count=896,
    hub_nodes=64_000,
    learning_rate=2e-2,
)
TABULATED_WITH_HUBS = replace(WITH_HUBS, hub_features=24, batch_size=1024)
# On foot, the graph's routes are 2% too long, and exact anchors are expensive.
WALKING_WITH_HUBS = replace(TABULATED_WITH_HUBS, tolerance=1e-2, batch_size=1536)
# On a map the error goes on falling, too slowly for a look every few steps to show it.
MAP_WITH_HUBS = replace(TABULATED_WITH_HUBS, patience=0, batch_size=1536)
# Folds bring far points close, which the network learns badly, so more hubs must serve mid ranges.
BODY_WITH_HUBS = replace(TABULATED_WITH_HUBS, hub_count=1280)
# In a volume the table is coarse and the hubs are sparse, so the network has far more to learn.
VOLUME_WITH_HUBS = replace(
    WITH_HUBS,
    width=96,
    depth=3,
    head_width=64,
    creases=8,
    close_anchors=0.25,
    steps=9000,
    rounds=3,
    patience=0,
)

# Rough, where the network has all of the distance to learn.
ROUGH = Regime(
    anchors=True,
    hubs=False,
    residual=0.2,
    tolerance=5e-4,
    close_anchors=0.0,
    width=128,
    depth=3,
    head_width=96,
    branches=4,
    creases=8,
    fourier_features=0,
    fourier_scale=0.7,
    hub_features=0,
    batch_size=1024,
    steps=6000,
)
# Rough, with no graph: a roadmap proposes the first routes, and the field's own flow the later.
WITH_ROADMAP = replace(
    ROUGH, residual=0.05, tolerance=2e-3, batch_size=1536, steps=3800, rounds=5, routes=4
)
# Around data, where paths cross regions in which the residual is never sampled.
# The first round, with its roadmap, only has to show the flow the way.
AROUND_DATA = replace(
    WITH_ROADMAP, steps=4400, batch_size=1024, tangent=0.2, close_anchors=0.1, rounds=3, growth=5
)
# The same for a decoder. Its anchors are cheap, and each tangent says much in many dimensions.
DECODER = replace(AROUND_DATA, steps=3150, tangent=0.25, close_anchors=0.0, shape_features=64)
# In few dimensions anchors are cheapest, and more of them gain more than steps do.
NARROW_DECODER = replace(DECODER, steps=2200, tangent=0.3, growth=13, shape_features=32)
# In many, a step costs more too.
WIDE_DECODER = replace(DECODER, steps=2750, growth=6)
# For a GPU: anchors are solved in bulk, and are so many that the residual adds nothing. They
# can only be too long, so a field is blamed less for being shorter.
LARGE = replace(
    WITH_ROADMAP,
    residual=0.0,
    tangent=0.1,
    shortfall=0.3,
    tolerance=1e-3,
    close_anchors=0.125,
    width=512,
    head_width=512,
    head_depth=3,
    shape_features=64,
    batch_size=32768,
    steps=4000,
    rounds=3,
    growth=24,
    learning_rate=4e-3,
)
# How often a large run sees each anchor, on average.
_VISITS = 32
# An anchor in bulk is three nodes, each with a covector and a length. So many numbers take 2 GB.
_MOST_BULK_ENTRIES = 5 * 10**8
# With a graph, when the user has switched off the anchors, or the hubs.
WITHOUT_ANCHORS = replace(ROUGH, width=96)
WITHOUT_HUBS = replace(
    WITHOUT_ANCHORS, residual=0.004, head_width=64, fourier_features=16, batch_size=2048, steps=7000
)
TABULATED_WITHOUT_HUBS = replace(
    WITHOUT_HUBS, head_width=96, fourier_features=32, fourier_scale=2.0, steps=6000
)


@dataclass(frozen=True)
class Kind:
    """The tuning that follows from the space alone. Lengths are in typical distances."""

    with_hubs: Regime = SURFACE_WITH_HUBS
    without_hubs: Regime = WITHOUT_HUBS
    # The solver's, where the space is smooth.
    smooth_tolerance: float = SMOOTH.tolerance
    # The first guess of how far the metric at a pair's ends says much about its way.
    reach: float = 3.0
    # The share of the hubs that goes where the others leave hard pairs.
    hubs_for_hard_pairs: float = 0.33
    # Shorter pairs give no label. A lattice cannot follow a contour of a steep flank for a few
    # cells, and is up to a third too long there.
    shortest_label: float = 0.12
    # Whether the graph's ways are too long by more than the gate could learn to take off.
    shrinks_table: bool = False
    # The hubs may answer alone in a run of up to so many times the usual steps. A longer one's
    # network learns to better even the table.
    exits_early_up_to: float = 3.0
    # For the early exit: the relative gap at which bounds meet, and where pairs are far at soonest.
    tight: float = 2e-3
    least_far: float = 0.6
    # Shares of the usual number of anchors: with hubs, and in any run.
    anchors_with_hubs: float = 1 / 1.5
    anchors: float = 1.0
    held_out_pairs: int | None = None


FORMULA = Kind()
# The detail of data makes pairs hard everywhere, so far pairs would lose more than hard ones gain.
# It also leaves a few middling pairs unserved, too few for anchors to show.
DATA = Kind(
    with_hubs=TABULATED_WITH_HUBS,
    without_hubs=TABULATED_WITHOUT_HUBS,
    smooth_tolerance=ROUGH.tolerance,
    reach=0.1,
    hubs_for_hard_pairs=0.0,
    least_far=0.8,
)
# In a volume, the graph's ways are too long for the hubs to answer alone.
VOLUME = replace(FORMULA, with_hubs=VOLUME_WITH_HUBS, exits_early_up_to=0, anchors_with_hubs=1.0)
VOLUME_OF_DATA = replace(
    DATA, with_hubs=replace(VOLUME_WITH_HUBS, hub_features=48), exits_early_up_to=0
)
# The table is exact. The truth is mostly at one bound or the other, and the network tells which.
MAP = replace(DATA, with_hubs=MAP_WITH_HUBS, exits_early_up_to=math.inf, tight=4e-4)
# A path takes several times as long to solve, and errors are large enough to show in few.
ON_FOOT = replace(
    DATA,
    with_hubs=WALKING_WITH_HUBS,
    shrinks_table=True,
    exits_early_up_to=0,
    anchors=0.25,
    held_out_pairs=160,
)


def kind_of(space: Space) -> Kind:
    tags, is_data = space.tags, bool(space.geometry.resolution)
    kind = DATA if is_data else FORMULA
    if space.geometry.intrinsic_dim == 3 and not tags.is_surface:
        kind = VOLUME_OF_DATA if is_data else VOLUME
    elif tags.has_folds:
        kind = replace(kind, with_hubs=BODY_WITH_HUBS)
    elif tags.has_switchbacks or tags.has_straight_paths:
        kind = ON_FOOT if tags.has_switchbacks else MAP
    return replace(kind, shortest_label=0.03) if tags.has_folds else kind


def void_share(space: Space) -> float:
    """Around data: the share of training's points that lies anywhere in their cover.

    Hubs make that cheap. A decoder needs none, as its chord carries a field across the voids.
    """
    if space.graph is not None:
        return 0.15
    return 0.0 if suits_first_order(space.geometry) else 0.05


def _smooth(space: Space, survey: Survey) -> Regime:
    regime = (
        FLAT
        if survey.flat
        else replace(SMOOTH, steps=2000 + 300 * min(space.geometry.intrinsic_dim, 10))
    )
    if space.geometry.intrinsic_dim > 8:
        regime = replace(regime, width=96, head_width=96)
    regime = replace(regime, tolerance=kind_of(space).smooth_tolerance)
    if space.graph is not None or survey.flat:
        return regime
    if space.geometry.has_immersion:
        return replace(regime, anchors=False)
    # No chord comes close to the distance.
    return replace(regime, anchors=False, width=ROUGH.width, head_width=ROUGH.head_width)


def _large(space: Space, survey: Survey, given: Settings) -> Regime:
    """A shorter run has a narrower network, smaller batches and fewer anchors."""
    steps = given.trainer.max_steps or LARGE.steps
    share = min(1.0, steps / LARGE.steps)
    width = max(ROUGH.width, 32 * round(LARGE.width / 32 * share**0.5))
    size = given.sampler.batch_size or max(ROUGH.batch_size, int(LARGE.batch_size * share))
    count = steps * size / _VISITS / (1 + survey.point_cost / 8)
    count = max(256, int(min(count, _MOST_BULK_ENTRIES / (3 * (2 * space.dim + 1)))))
    sizes: dict[str, Any] = {
        "width": width,
        "head_width": width,
        "batch_size": size,
        "anchor_count": count,
    }
    return replace(
        LARGE, steps=steps, learning_rate=LARGE.learning_rate / max(share, 0.1) ** 0.5, **sizes
    )


def recipe_of(
    space: Space, survey: Survey, given: Settings, around_data: bool
) -> Literal["small", "large"]:
    """The one that is `given`, or else that which suits the device."""
    can_be_large = can_descend(space.geometry) and given.anchors.count != 0
    if given.recipe == "large" and not can_be_large:
        raise InputError(
            "recipe=large needs anchors, and a function on a box of more than three dimensions, "
            "with no constraint and no pole. Leave it out."
        )
    has_routes = not (survey.flat if around_data else survey.smooth) and given.source is None
    is_large = can_be_large and has_routes and accelerator_of(given.trainer) != "cpu"
    return given.recipe or ("large" if is_large else "small")


def regime_of(space: Space, survey: Survey, given: Settings, around_data: bool) -> Regime:
    """The regime of a space, short of any part that the `given` settings switch off."""
    model = given.model
    if given.recipe == "large":
        return _large(space, survey, given)
    if around_data and space.graph is None and not (survey.flat or given.anchors.count == 0):
        decoder = NARROW_DECODER if space.dim <= 6 else WIDE_DECODER if space.dim > 10 else DECODER
        return decoder if suits_first_order(space.geometry) else AROUND_DATA
    if survey.smooth:
        return _smooth(space, survey)
    if space.graph is None:
        return ROUGH if given.anchors.count == 0 else WITH_ROADMAP
    if given.anchors.count == 0:
        return WITHOUT_ANCHORS
    if survey.round and not model.hubs:
        return ROUND
    if model.hubs == 0 or (model.hubs is None and (model.upper_bound or not model.loss.anchor)):
        return kind_of(space).without_hubs
    return kind_of(space).with_hubs


def batch_shares(
    space: Space, survey: Survey, settings: Settings, size: int
) -> tuple[int, int, int]:
    """How many pairs of a batch go to the anchors' values, to tangents and to the residual."""
    loss = settings.model.loss
    if not (loss.anchor or loss.tangent):
        return 0, 0, size
    # One pair in so many: a gradient costs several times what a value does.
    if not survey.smooth and space.graph is not None:
        # Anchors cover all pairs, so the residual only assists.
        for_tangents, for_residual = 10, 32
    elif settings.anchors.rounds != 1 and suits_first_order(space.geometry):
        for_tangents, for_residual = 4, 20
    else:
        for_tangents, for_residual = (7, 8) if settings.anchors.rounds != 1 else (4, 2)
    tangents = max(1, size // for_tangents) if loss.tangent else 0
    residual = max(1, size // for_residual) if loss.residual else 0
    return size - tangents - residual, tangents, residual
