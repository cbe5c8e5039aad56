"""The warnings about solved paths, which name the likely cause and the remedy."""

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, in_plain_mode, warn
from manifold_eikonal.geometry import Geometry, Space, seam_mismatch, show_point

# Shares of a function's variation: ends that differ by less are the same, or nearly so.
_SAME, NEARLY_A_SEAM = 1e-9, 1e-3
# In widths of the box.
_BEYOND = 0.01


def forgotten_period(geometry: Geometry) -> int | None:
    """An axis that is not periodic, though the immersion is the same at its two ends."""
    domain, x = geometry.domain, geometry.domain.spread(16)
    for axis in sorted(set(range(domain.dim)) - set(domain.periodic)):
        if (
            geometry.has_immersion
            and seam_mismatch(geometry.function, domain, x, axis) < NEARLY_A_SEAM
        ):
            return axis
    return None


def _is_regular(geometry: Geometry, x: Tensor) -> Tensor:
    """`(n,)`: whether the metric is finite and positive definite at points `(n, dim)`."""
    width = geometry.domain.width
    sizes = torch.linalg.eigvalsh((geometry.metric(x) * width * width[:, None]).nan_to_num(0, 0, 0))
    return sizes[:, 0] > 1e-9 * sizes[:, -1]


def _on_wall(geometry: Geometry, wall: int, beyond: float = 0.0) -> Tensor:
    domain, (axis, side) = geometry.domain, divmod(wall, 2)
    x = domain.spread(64 if geometry.dim <= 3 else 8)
    x[:, axis] = domain.extent[axis, side] + (2 * side - 1) * beyond * domain.width[axis]
    return x if geometry.constraints is None else x[geometry.constraints.is_inside(x)]


def _likely_cause(geometry: Geometry) -> str:
    domain, looser = geometry.domain, "If rougher lengths will do, give a tolerance such as 1e-3."
    if geometry.resolution:
        return f"The values probably change sharply along them: smooth or refine them. {looser}"
    if geometry.constraints is not None:
        return (
            "They probably go round a sharp corner, or end very close to a boundary at infinity. "
            "Round off the corners of the constraint and of inside, or give polygons to "
            "from_occupancy; keep the ends clear of such a boundary."
        )
    for axis in domain.periodic:
        if seam_mismatch(geometry.function, domain, domain.spread(16), axis) > _SAME:
            return (
                f"The bounds of periodic axis {axis} miss its period slightly, which leaves a step "
                "at the seam. Write π in full: math.pi, or pi in a formula."
            )
    if (forgotten := forgotten_period(geometry)) is not None:
        return f"The two ends of axis {forgotten} are the same points: add periodic=[{forgotten}]."
    if geometry.kink is not None:
        return (
            f"The function has kinks, such as near {show_point(geometry.kink)}. Use a smooth "
            "activation, such as softplus, or a tolerance of 1e-2 if rough lengths will do."
        )
    for wall in range(2 * geometry.dim if geometry.regular_chart is None else 0):
        if not _is_regular(geometry, _on_wall(geometry, wall)).any():
            return (
                f"The chart degenerates at an end of axis {wall // 2}, as at a pole or in a gimbal "
                "lock. If a longitude goes all round, give it as periodic. Or give the space "
                "whole, by Sphere, Rotations or from_constraint."
            )
    return f"The metric probably changes sharply along them. {looser}"


def warn_unconverged(converged: Tensor, advice: str) -> None:
    failed = int((~converged).sum())
    if failed:
        message = f"{failed} of {converged.numel()} paths did not converge. {advice}"
        warn(message, AccuracyWarning)


def warn_of_solver(space: Space, converged: Tensor) -> None:
    if not converged.all():
        alone = "Solve each factor alone to see the cause."
        cause = alone if space.factors else in_plain_mode(lambda: _likely_cause(space.geometry))
        warn_unconverged(converged, f"See .converged. {cause}")


def _goes_on(geometry: Geometry, wall: int) -> bool:
    if geometry.intrinsic_dim < geometry.dim:
        return True
    try:
        regular = [_is_regular(geometry, _on_wall(geometry, wall, gap)) for gap in (0, _BEYOND)]
    except (RuntimeError, ValueError, IndexError, AssertionError):
        # A user's function may refuse points beyond its box.
        return False
    return all(some.any() for some in regular)


def warn_of_walls(space: Space, walls: Tensor) -> None:
    """For the paths that a box holds back where it cuts a function; see `Geodesics.wall`."""
    for own, columns, _ in space.factors:
        moved = walls - 2 * columns.start
        warn_of_walls(own, moved.masked_fill(moved >= 2 * own.dim, -1))
    if not space.tags.is_cropped:
        return
    held = walls[walls >= 0].tolist()
    cuts = in_plain_mode(lambda: [w for w in sorted(set(held)) if _goes_on(space.geometry, w)])
    if cuts:
        axis, side = divmod(cuts[0], 2)
        warn(
            f"The box holds back {sum(wall in cuts for wall in held)} of {len(walls)} paths, such "
            f"as at the {('lower', 'upper')[side]} end of axis {axis} (see .at_wall). The function "
            "goes on beyond it, where shorter paths lie. Give the manifold a larger box for paths "
            "as extent, or its own bounds as extent if the wall is meant.",
            AccuracyWarning,
        )
