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
    if request.guide is None:
        effort = careful_effort(geometry, request.tolerance)
        is_loose = request.for_gradients and geometry.resolution
        return replace(effort, first_segments=32) if is_loose else effort
    # A field's `refine=True` asks for less, and its `tolerance=` for less again.
    least = max(1e-5, careful_effort(geometry).tolerance)
    asked = 0 if geometry.intrinsic_dim <= 3 else (request.tolerance or 0) / 2
    return careful_effort(geometry, min(2e-3, max(asked, least)))


def accept_good_enough(paths: Geodesics, tolerance: float) -> Geodesics:
    """To learn from, a path may miss its tolerance tenfold."""
    paths.converged |= (paths.error < 10 * tolerance) & paths.agrees
    return paths
