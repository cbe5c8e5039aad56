"""`DistanceField`, and the searches behind its queries."""

from manifold_eikonal.fields.queries._field import (
    DistanceField,
    are_covered,
    field_from_parts,
    model_of,
    parts_of_field,
    trial_pairs_of,
    uncovered,
)
from manifold_eikonal.fields.queries._nodes import distances_to_nodes
from manifold_eikonal.fields.queries._product import ProductField
from manifold_eikonal.fields.queries._trial import warn_unless_alike
