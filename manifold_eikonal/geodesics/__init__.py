"""Geodesics without a network: shooting, and shortening routes."""

from manifold_eikonal.geodesics._curves import Curves, checked_shares
from manifold_eikonal.geodesics._expansion import expanded, has_second_derivatives
from manifold_eikonal.geodesics._first_order import (
    best_descended,
    can_descend,
    in_working_precision,
    paths_at_once,
    roughly_raised,
    suits_first_order,
    truth_tolerance,
)
from manifold_eikonal.geodesics._flow import along_flow, flow_paths, flow_routes, trace
from manifold_eikonal.geodesics._hessians import HESSIAN_SEGMENTS
from manifold_eikonal.geodesics._logs import log, refined_logs, require_joined, require_tolerance
from manifold_eikonal.geodesics._multistart import MultiStart
from manifold_eikonal.geodesics._paths import Paths, shortest_path, solve_in_chunks
from manifold_eikonal.geodesics._polylines import (
    arc_lengths,
    doubled,
    evenly_spaced,
    fine_lengths,
    interpolate,
    laid,
    nodes_per_chunk,
    segment_lengths,
    subdivide,
    unit_covectors,
)
from manifold_eikonal.geodesics._routes import (
    Candidates,
    bent_routes,
    routes_through,
    shifted_routes,
    shortest_of,
    with_segments,
)
from manifold_eikonal.geodesics._scouting import scouted
from manifold_eikonal.geodesics._short import (
    chart_line_length,
    laid_length,
    laid_length_without_branching,
    short_length,
    short_length_by_differences,
    trusted_radius,
)
from manifold_eikonal.geodesics._shortening import AT_KINKS, Effort, shorten
from manifold_eikonal.geodesics._solving import solved_paths
from manifold_eikonal.geodesics._splines import spline_path
from manifold_eikonal.geodesics._straight_pieces import from_polylines
from manifold_eikonal.geodesics._walls import wall_holding_routes
from manifold_eikonal.geodesics._warnings import (
    NEARLY_A_SEAM,
    forgotten_period,
    warn_of_solver,
    warn_unconverged,
)
from manifold_eikonal.geodesics.shooting import exp, parallel_transport, shoot
