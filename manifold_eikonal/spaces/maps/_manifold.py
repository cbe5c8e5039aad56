"""A flat map of free and blocked cells as a manifold, and its stored form."""

from typing import Any

from torch import Tensor

from manifold_eikonal._core import exact_derivatives
from manifold_eikonal.geometry import ArrayLike, Manifold, Space, Tags
from manifold_eikonal.spaces.maps._cells import Cells, MapPoints
from manifold_eikonal.spaces.maps._close_pairs import MapClosePairs
from manifold_eikonal.spaces.maps._graph import VisibilityGraph, VisibilitySolver


@exact_derivatives
def occupancy(
    blocked: Tensor,
    spacing: ArrayLike,
    origin: ArrayLike,
    *,
    yaw: float = 0.0,
    unit: ArrayLike = 1.0,
    georeference: dict[str, Any] | None = None,
    storage: dict[str, Any] | None = None,
    coordinate_unit: str | None = None,
) -> Manifold:
    """The arguments are those of `Cells`."""
    placing: dict[str, Any] = {"yaw": yaw, "georeference": georeference, "storage": storage}
    cells = Cells(blocked.numpy(), spacing, origin, unit=unit, **placing)
    points, graph = MapPoints(cells.geometry.domain, cells.obstacles), VisibilityGraph(cells)
    space = Space(
        geometry=cells.geometry,
        points=points,
        solver=VisibilitySolver(cells, points, graph),
        close_pairs=MapClosePairs(cells.geometry, points, graph),
        nodes=cells,
        graph=graph,
        tags=Tags(is_surface=True, has_obstacles=True, has_straight_paths=True),
        spec={
            "kind": "occupancy",
            "blocked": blocked,
            "spacing": cells.spacing.tolist(),
            "origin": cells.origin.tolist(),
            "unit": cells.unit.tolist(),
            "coordinate_unit": coordinate_unit,
            **placing,
        },
        facts={
            "cells": list(blocked.shape),
            "blocked": float(blocked.numpy().mean()),
            **({"coordinate_units": [coordinate_unit] * 2} if coordinate_unit else {}),
            "distance_unit": "metres on the ground" if georeference else "that of the coordinates",
        },
    )
    return Manifold("Occupancy", space)
