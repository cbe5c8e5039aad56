"""A grid of values as a manifold, and its stored form."""

from functools import partial
from typing import Any

from torch import Tensor

from manifold_eikonal._core import exact_derivatives
from manifold_eikonal.geometry import ArrayLike, Manifold, Space, Tags
from manifold_eikonal.spaces.charts import attach_poles
from manifold_eikonal.spaces.grids._branchless import BranchlessGrid
from manifold_eikonal.spaces.grids._close_pairs import GridClosePairs
from manifold_eikonal.spaces.grids._graph import GridGraph
from manifold_eikonal.spaces.grids._grid import Grid, GridPoints, check_grid_shape
from manifold_eikonal.spaces.grids._reference import WGS84
from manifold_eikonal.spaces.grids._solvers import SmoothGridSolver, TighteningSolver
from manifold_eikonal.spaces.grids.geometries import (
    CostGeometry,
    GridGeometry,
    HeightGeometry,
    SpeedGeometry,
    TensorGeometry,
)


@exact_derivatives
def _grid_manifold(
    geometry_type: type[GridGeometry],
    values: Tensor,
    spacing: ArrayLike,
    origin: ArrayLike,
    *,
    degrees: bool = False,
    unit: Any = 1.0,
    limited: bool = False,
    ellipsoid: dict[str, Any] | None = None,
    periodic: bool = False,
    facts: dict[str, Any] | None = None,
    georeference: dict[str, Any] | None = None,
    storage: dict[str, Any] | None = None,
) -> Manifold:
    """A NaN among the `values` blocks its node. With `degrees` the ellipsoid is WGS 84.

    The other arguments are those of `Grid` and `GridGeometry`.
    """
    shape = tuple(values.shape[:-2] if geometry_type.is_tensor else values.shape)
    check_grid_shape(shape, geometry_type.dimensions)
    grid = Grid(
        values.isnan().reshape(*shape, -1).any(-1).numpy(),
        spacing,
        origin,
        unit=unit,
        ellipsoid=ellipsoid or (WGS84 if degrees else None),
        periodic=periodic,
        axis_names=(facts or {}).get("axes"),
        georeference=georeference,
        storage=storage,
    )
    geometry = geometry_type(grid, values, limited)
    points = GridPoints(grid, attach_poles(geometry))
    graph = GridGraph(geometry, points, strict=limited)
    solver_type = SmoothGridSolver if geometry.is_smooth else TighteningSolver
    compact = values.float()
    is_exact = bool(((compact.to(values) == values) | values.isnan()).all())
    space = Space(
        geometry=geometry,
        points=points,
        solver=solver_type(geometry, points, graph),
        close_pairs=GridClosePairs(geometry, points),
        nodes=grid,
        branchless=BranchlessGrid(geometry, points),
        graph=graph,
        tags=Tags(is_surface=len(shape) == 2, has_obstacles=grid.obstacles is not None),
        spec={
            "kind": geometry.kind,
            "values": compact if is_exact else values,
            "spacing": grid.spacing.tolist(),
            "origin": grid.origin.tolist(),
            "degrees": degrees,
            "unit": unit,
            "limited": limited,
            "ellipsoid": ellipsoid,
            "periodic": periodic,
            "facts": facts,
            "georeference": georeference,
            "storage": storage,
        },
        facts={**(facts or {}), "nodes": list(shape), "blocked": float(grid.blocked.mean())},
    )
    return Manifold(geometry.name, space)


terrain = partial(_grid_manifold, HeightGeometry)
speed_model = partial(_grid_manifold, SpeedGeometry)
cost_model = partial(_grid_manifold, CostGeometry)
tensor_model = partial(_grid_manifold, TensorGeometry)
