"""Geodesics without a network: shooting, and shortening routes."""

from manifold_eikonal.geodesics._flow import flow_paths, flow_routes, refined_paths
from manifold_eikonal.geodesics._multistart import MultiStart
from manifold_eikonal.geodesics._paths import (
    Paths,
    shortest_path,
    solve_in_chunks,
    warn_unconverged,
)
from manifold_eikonal.geodesics._polylines import fine_lengths, interpolate, nodes_per_chunk
from manifold_eikonal.geodesics._routes import bent_routes, shortest_of, with_segments
from manifold_eikonal.geodesics._shooting import exp, parallel_transport, shoot
from manifold_eikonal.geodesics._short import chart_line_length, short_length, trusted_radius
from manifold_eikonal.geodesics._shortening import Effort, shorten
from manifold_eikonal.geodesics._splines import spline_path
from manifold_eikonal.geodesics._straight_pieces import from_polylines
