"""Domains, differential geometry, `Manifold` as users see it, and `Space` as learning does."""

from manifold_eikonal.geometry._arguments import (
    ArrayLike,
    as_tensor,
    checked_steps,
    common_type,
    flat_batch,
    per_axis,
    show_point,
    whole_number,
)
from manifold_eikonal.geometry._checks import require_finite
from manifold_eikonal.geometry._derivatives import (
    PointFunction,
    jacobian,
    pull_back,
    value_and_jacobian,
)
from manifold_eikonal.geometry._domain import (
    MAX_DIMENSION,
    Domain,
    first_point,
    regular_nodes,
    show_box,
)
from manifold_eikonal.geometry._geometry import dot, identity_matrix, safe_sqrt, solve_small
from manifold_eikonal.geometry._manifold import Manifold, space_of
from manifold_eikonal.geometry._solutions import Geodesics
from manifold_eikonal.geometry._space import (
    CAREFUL_STARTS,
    Guide,
    HubSites,
    Probe,
    Sampler,
    Space,
    Stencil,
)

__all__ = [
    "CAREFUL_STARTS",
    "MAX_DIMENSION",
    "ArrayLike",
    "Domain",
    "Geodesics",
    "Guide",
    "HubSites",
    "Manifold",
    "PointFunction",
    "Probe",
    "Sampler",
    "Space",
    "Stencil",
    "as_tensor",
    "checked_steps",
    "common_type",
    "dot",
    "first_point",
    "flat_batch",
    "identity_matrix",
    "jacobian",
    "per_axis",
    "pull_back",
    "regular_nodes",
    "require_finite",
    "safe_sqrt",
    "show_box",
    "show_point",
    "solve_small",
    "space_of",
    "value_and_jacobian",
    "whole_number",
]
