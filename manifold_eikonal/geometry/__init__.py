"""Domains, differential geometry, `Manifold` as users see it, and `Space` as learning does."""

from manifold_eikonal.geometry._algebra import (
    dot,
    safe_sqrt,
    smoothstep,
    solve_by_elimination,
    solve_small,
)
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
from manifold_eikonal.geometry._axes import Axes, column_key, named_columns, stated_unit
from manifold_eikonal.geometry._checks import (
    box_samples,
    check_metric,
    check_seams,
    find_kink,
    require_finite,
    seam_mismatch,
)
from manifold_eikonal.geometry._connection import Connection, LevelSetConnection, restricted_metric
from manifold_eikonal.geometry._constraints import CORNER, Constraints, pseudo_inverse
from manifold_eikonal.geometry._cost import exports_in_float64
from manifold_eikonal.geometry._derivatives import (
    PointFunction,
    jacobian,
    pull_back,
    push_forward,
    second_order,
    value_and_differences,
    value_and_jacobian,
)
from manifold_eikonal.geometry._domain import (
    MAX_DIMENSION,
    AmbientDomain,
    Domain,
    MatrixDomain,
    first_point,
    regular_nodes,
    show_box,
    unit_box,
)
from manifold_eikonal.geometry._geometry import (
    FunctionGeometry,
    SmoothGeometry,
    identity_matrix,
    usual_stretch,
)
from manifold_eikonal.geometry._manifold import (
    Manifold,
    UnbuiltManifold,
    copies_its_input,
    default_names,
    require_mappable,
    seeded_generator,
    space_of,
    with_space,
)
from manifold_eikonal.geometry._pairs import (
    are_joined,
    draw_joined_pairs,
    middle_point,
    one_point,
    rough_probe,
    solved_lengths,
)
from manifold_eikonal.geometry._parameters import (
    Parameters,
    fixed_inputs,
    learned_tensors,
    require_unchanged,
    tracked_tensors,
    without_gradient,
)
from manifold_eikonal.geometry._parts import (
    CAREFUL_STARTS,
    CAREFULLY,
    Branchless,
    ClosePairs,
    DenseGraph,
    Geometry,
    Guide,
    HubSites,
    Nodes,
    Numbered,
    PathSolver,
    PointSet,
    Probe,
    Pull,
    RegularChart,
    Request,
    Sampler,
    Stencil,
)
from manifold_eikonal.geometry._solutions import Geodesics
from manifold_eikonal.geometry._space import (
    Body,
    Change,
    ClosedForms,
    Factor,
    Space,
    Tags,
    connection_of,
    evaluated,
    graph_of,
    require_symmetry,
    smooth_connection,
)
from manifold_eikonal.geometry._units import metres_a_second_in, metres_in, per_metre_in
from manifold_eikonal.geometry._volume import by_rejection, log_volume, volume_draws
