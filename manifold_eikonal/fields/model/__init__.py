"""The function that is trained, part by part, and its stored form."""

from manifold_eikonal.fields.model._ansatz import ansatz_of
from manifold_eikonal.fields.model._architecture import CUSTOM_NETWORK, Architecture
from manifold_eikonal.fields.model._gradients import (
    ModelGuide,
    covectors_at_ends,
    is_steered,
    steered_differentials,
)
from manifold_eikonal.fields.model._model import DistanceModel
from manifold_eikonal.fields.model._pairs import Encoded
from manifold_eikonal.fields.model._plain import DistanceModule
from manifold_eikonal.fields.model._record import (
    model_from_record,
    model_parts,
    shareable,
    to_record,
)
from manifold_eikonal.fields.model._residual import eikonal, squared_dual_norm
from manifold_eikonal.fields.model._stages import learned
