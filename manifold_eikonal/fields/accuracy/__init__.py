"""How far a model can be trusted: scores, bounds and error estimates."""

from manifold_eikonal.fields.accuracy._bounds import bounds_of, measured_margins
from manifold_eikonal.fields.accuracy._coverage import Coverage
from manifold_eikonal.fields.accuracy._error_estimate import fitted_error_estimator, tight_bounds_of
from manifold_eikonal.fields.accuracy._scores import (
    POOR_RELATIVE_L2,
    errors,
    errors_by_band,
    triangle_violation_rate,
)
