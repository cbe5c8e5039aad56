"""Networks that represent a distance, and the queries that they answer."""

from manifold_eikonal.fields.accuracy import (
    POOR_RELATIVE_L2,
    Coverage,
    bounds_of,
    errors,
    errors_by_band,
    fitted_error_estimator,
    measured_margins,
    tight_bounds_of,
    triangle_violation_rate,
)
from manifold_eikonal.fields.hubs import (
    EarlyExit,
    Hubs,
    chosen_early_exit,
    hub_record,
    needs_float32,
    packed_hubs,
    unpacked_hubs,
)
from manifold_eikonal.fields.model import (
    CUSTOM_NETWORK,
    Architecture,
    DistanceModel,
    Encoded,
    ModelGuide,
    ansatz_of,
    covectors_at_ends,
    eikonal,
    learned,
    squared_dual_norm,
)
from manifold_eikonal.fields.network import Lift, NetworkFactory, SharedEncoder
from manifold_eikonal.fields.queries import (
    DistanceField,
    ProductField,
    are_covered,
    distances_to_nodes,
    field_from_parts,
    model_of,
    parts_of_field,
    trial_pairs_of,
    uncovered,
    warn_unless_alike,
)
