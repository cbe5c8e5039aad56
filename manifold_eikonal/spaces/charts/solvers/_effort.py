"""How hard a solver works, and what it accepts."""

from manifold_eikonal.geodesics import Effort
from manifold_eikonal.geometry import Geodesics, Geometry


def careful_effort(geometry: Geometry, tolerance: float | None = None) -> Effort:
    """Tabulated data, or a function with kinks, cannot repay 1e-6."""
    if geometry.kink is not None:
        # Chords cut across kinks, so the error falls only in proportion to their length.
        return Effort(tolerance or 1e-4, acceptable=0 if (tolerance or 1) < 1e-4 else 2e-3)
    if geometry.resolution:
        return Effort(tolerance or 1e-4)
    return Effort(tolerance or 1e-6, max_segments=2048)


def refining_tolerance(geometry: Geometry) -> float:
    """For a field's `refine=True`."""
    return max(1e-5, careful_effort(geometry).tolerance)


def cheap_effort(geometry: Geometry, tolerance: float) -> Effort:
    return Effort(
        tolerance, max_segments=max(256, min(1024, 2 * geometry.resolution)), iterations=8
    )


def accept_good_enough(paths: Geodesics, tolerance: float) -> Geodesics:
    """To learn from, a path may miss its tolerance tenfold."""
    paths.converged |= (paths.error < 10 * tolerance) & paths.agrees
    return paths
