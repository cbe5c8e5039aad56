"""Networks that represent a distance, and the queries that they answer."""

from manifold_eikonal.fields._field import DistanceField, model_of
from manifold_eikonal.fields._lift import Lift, Lifted
from manifold_eikonal.fields._model import (
    CUSTOM_NETWORK,
    NETWORKS,
    Architecture,
    DistanceModel,
    Encoded,
)
from manifold_eikonal.fields._networks import NetworkFactory, SharedEncoder
from manifold_eikonal.fields._record import FORMAT_VERSION, MODEL_FORMAT, model_from_record
from manifold_eikonal.fields._scores import POOR_RELATIVE_L2, errors, triangle_violation_rate

__all__ = [
    "CUSTOM_NETWORK",
    "FORMAT_VERSION",
    "MODEL_FORMAT",
    "NETWORKS",
    "POOR_RELATIVE_L2",
    "Architecture",
    "DistanceField",
    "DistanceModel",
    "Encoded",
    "Lift",
    "Lifted",
    "NetworkFactory",
    "SharedEncoder",
    "errors",
    "model_from_record",
    "model_of",
    "triangle_violation_rate",
]
