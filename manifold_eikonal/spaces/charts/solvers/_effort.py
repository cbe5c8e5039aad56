"""How hard a solver works, and what it accepts."""

from dataclasses import replace

from manifold_eikonal.geodesics import AT_KINKS, Effort
from manifold_eikonal.geometry import Geodesics, Geometry, Request


def careful_effort(geometry: Geometry, tolerance: float | None = None) -> Effort:
    """Tabulated data, or a function with kinks, cannot repay 1e-6."""
    if geometry.kink is not None:
        return Effort(tolerance or 1e-4, acceptable=0 if (tolerance or 1) < 1e-4 else AT_KINKS)
    if geometry.resolution:
        return Effort(tolerance or 1e-4)
    return Effort(tolerance or 1e-6, max_segments=2048)


def effort_for(geometry: Geometry, request: Request) -> Effort:
    if request.care in ("cheap", "bulk"):
        most = max(256, min(1024, 2 * geometry.resolution))
        return Effort(request.tolerance or 0, max_segments=most, iterations=8)
    tolerance = request.tolerance
    if request.guide is not None:
        # A field's `refine=True` asks for less, and its `tolerance=` for less again.
        least = max(1e-5, careful_effort(geometry).tolerance)
        asked = 0 if geometry.intrinsic_dim <= 3 else (tolerance or 0) / 2
        tolerance = min(2e-3, max(asked, least))
    effort = careful_effort(geometry, tolerance)
    # A tangent is of second order, so it is still 0.3% off where a gentle path's length is done.
    is_loose = request.for_gradients and geometry.intrinsic_dim <= 3
    return replace(effort, first_segments=32) if is_loose else effort


def accept_good_enough(paths: Geodesics, tolerance: float) -> Geodesics:
    """To learn from, a path may miss its tolerance tenfold."""
    paths.converged |= (paths.error < 10 * tolerance) & paths.agrees
    return paths
