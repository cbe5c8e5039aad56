"""Networks that represent a distance, and the queries that they answer."""

from manifold_eikonal.fields._bounds import bounds_of, measured_margins
from manifold_eikonal.fields._coverage import Coverage
from manifold_eikonal.fields._field import DistanceField, model_of, warn_if_far
from manifold_eikonal.fields._hubs import Hubs, hub_record, needs_float32
from manifold_eikonal.fields._lift import Lift
from manifold_eikonal.fields._model import CUSTOM_NETWORK, NETWORKS, Architecture, DistanceModel
from manifold_eikonal.fields._networks import NetworkFactory, SharedEncoder
from manifold_eikonal.fields._nodes import distances_to_nodes
from manifold_eikonal.fields._record import FORMAT_VERSION, MODEL_FORMAT, model_from_record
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
    "hub_record",
    "measured_margins",
    "model_from_record",
    "model_of",
    "needs_float32",
    "triangle_violation_rate",
    "warn_if_far",
]
