"""A grid of values as a manifold, and its stored form."""

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from manifold_eikonal._core import exact_derivatives
from manifold_eikonal.geometry import ArrayLike, Manifold, PathSolver, Space, Tags, space_of
from manifold_eikonal.spaces.charts import NewtonSolver, attach_poles
from manifold_eikonal.spaces.grids._branchless import BranchlessGrid
from manifold_eikonal.spaces.grids._close_pairs import GridClosePairs
from manifold_eikonal.spaces.grids._graph import GridGraph
from manifold_eikonal.spaces.grids._grid import Grid, GridPoints, check_grid_shape
from manifold_eikonal.spaces.grids._oblique import oblique
from manifold_eikonal.spaces.grids._solvers import SmoothGridProposer, TighteningSolver
from manifold_eikonal.spaces.grids.geometries import (
    CostGeometry,
    GridGeometry,
    HeightGeometry,
    ImageGeometry,
    SpeedGeometry,
    TensorGeometry,
    WalkingGeometry,
    WindGeometry,
)
from manifold_eikonal.spaces.surfaces import WGS84


@exact_derivatives
def _grid_manifold(
    geometry_type: type[GridGeometry],
    values: Tensor,
    spacing: ArrayLike,
    origin: ArrayLike,
    *,
    degrees: bool = False,
    unit: Any = 1.0,
    sharp: Tensor | None = None,
    ellipsoid: dict[str, Any] | None = None,
    periodic: bool = False,
    facts: dict[str, Any] | None = None,
    georeference: dict[str, Any] | None = None,
    storage: dict[str, Any] | None = None,
    affine: list[list[float]] | None = None,
    **options: Any,
) -> Manifold:
    """A NaN among the `values` blocks its node. With `degrees` the ellipsoid is WGS 84.

    An `affine` takes the grid's coordinates to those of the points. The other arguments are those
    of `Grid` and of the geometry.
    """
    shape = tuple(values.shape[: values.ndim - geometry_type.value_axes])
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
    geometry = geometry_type(grid, values, sharp, **options)
    points = GridPoints(grid, attach_poles(geometry))
    graph = GridGraph(geometry, points)
    if sharp is None and not geometry.is_for_maps:
        # Too much sharp detail for a graph is refused at once, unless the grid is a stored one.
        _ = graph.step
    solver: PathSolver = TighteningSolver(geometry, points, graph)
    if geometry.is_smooth:
        solver = NewtonSolver(SmoothGridProposer(geometry, points, graph))
    compact = values.float()
    is_exact = bool(((compact.to(values) == values) | values.isnan()).all())
    space = Space(
        geometry=geometry,
        points=points,
        solver=solver,
        close_pairs=GridClosePairs(geometry, points, solver),
        nodes=grid,
        branchless=BranchlessGrid(geometry, points),
        graph=graph,
        tags=Tags(
            is_surface=len(shape) == 2,
            has_obstacles=grid.obstacles is not None,
            has_switchbacks=geometry.has_switchbacks,
        ),
        spec={
            "kind": geometry.kind,
            "values": compact if is_exact else values,
            "spacing": grid.spacing.tolist(),
            "origin": grid.origin.tolist(),
            "degrees": degrees,
            "unit": unit,
            "sharp": geometry.sharp,
            "ellipsoid": ellipsoid,
            "periodic": periodic,
            "facts": facts,
            "georeference": georeference,
            "storage": storage,
            **options,
        },
        facts={**(facts or {}), "nodes": list(shape), "blocked": float(grid.blocked.mean())},
    )
    if affine is not None:
        space = oblique(space, affine)
    if geometry.directed:
        space = replace(space, reversed=partial(_reversed, geometry_type, space.spec))
    return Manifold(geometry.name, space)


def _reversed(geometry_type: type[GridGeometry], spec: Any) -> Space:
    arguments = {name: value for name, value in spec.items() if name != "kind"}
    arguments["reverse"] = not spec["reverse"]
    return space_of(_grid_manifold(geometry_type, **arguments))


terrain = partial(_grid_manifold, HeightGeometry)
image_model = partial(_grid_manifold, ImageGeometry)
speed_model = partial(_grid_manifold, SpeedGeometry)
cost_model = partial(_grid_manifold, CostGeometry)
tensor_model = partial(_grid_manifold, TensorGeometry)
wind_model = partial(_grid_manifold, WindGeometry)
walking_model = partial(_grid_manifold, WalkingGeometry)
