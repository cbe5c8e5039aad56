"""Networks that represent a distance, and the queries that they answer."""

from manifold_eikonal.fields._bounds import bounds_of, measured_margins
from manifold_eikonal.fields._coverage import Coverage
from manifold_eikonal.fields._doubt import fitted_doubt, tight_bounds_of
from manifold_eikonal.fields._field import (
    DistanceField,
    field_from_parts,
    model_of,
    parts_of_field,
    warn_if_far,
)
from manifold_eikonal.fields._hubs import Hubs, hub_record, needs_float32
from manifold_eikonal.fields._lift import Lift
from manifold_eikonal.fields._model import CUSTOM_NETWORK, NETWORKS, Architecture, DistanceModel
from manifold_eikonal.fields._networks import NetworkFactory, SharedEncoder
from manifold_eikonal.fields._nodes import distances_to_nodes
from manifold_eikonal.fields._record import FORMAT_VERSION, MODEL_FORMAT, model_parts
from manifold_eikonal.fields._scores import (
    POOR_RELATIVE_L2,
    errors,
    errors_by_band,
    triangle_violation_rate,
)

__all__ = [
    "CUSTOM_NETWORK",
    "FORMAT_VERSION",
    "MODEL_FORMAT",
    "NETWORKS",
    "POOR_RELATIVE_L2",
    "Architecture",
    "Coverage",
    "DistanceField",
    "DistanceModel",
    "Hubs",
    "Lift",
    "NetworkFactory",
    "SharedEncoder",
    "bounds_of",
    "distances_to_nodes",
    "errors",
    "errors_by_band",
    "field_from_parts",
    "fitted_doubt",
    "hub_record",
    "measured_margins",
    "model_of",
    "model_parts",
    "needs_float32",
    "parts_of_field",
    "tight_bounds_of",
    "triangle_violation_rate",
    "warn_if_far",
]
