"""The function that is trained, and its stored form."""

from manifold_eikonal.fields.model._architecture import CUSTOM_NETWORK, NETWORKS, Architecture
from manifold_eikonal.fields.model._encoded import Encoded
from manifold_eikonal.fields.model._model import DistanceModel
from manifold_eikonal.fields.model._plain import DistanceModule
from manifold_eikonal.fields.model._record import (
    FORMAT_VERSION,
    MODEL_FORMAT,
    model_from_record,
    model_parts,
    to_record,
)
