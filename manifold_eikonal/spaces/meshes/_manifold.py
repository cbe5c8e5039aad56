"""A mesh as users see it, and its stored form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, DataWarning, InputError, exact_derivatives, warn
from manifold_eikonal.geometry import ArrayLike, Manifold, Space, Tags, as_tensor
from manifold_eikonal.spaces.meshes._close_pairs import MeshClosePairs
from manifold_eikonal.spaces.meshes._geometry import MeshGeometry
from manifold_eikonal.spaces.meshes._graph import MeshGraph, MeshSolver
from manifold_eikonal.spaces.meshes._mesh import RepairedMesh
from manifold_eikonal.spaces.meshes._points import MeshNodes, MeshPoints
from manifold_eikonal.spaces.meshes.preparation import (
    Polygons,
    Surface,
    Triangles,
    at_corners,
    checked_tensors,
    checked_vertices,
    refuse_corners,
    surface_of,
    triangulated,
)


class Location(NamedTuple):
    """The `face` `(...)` of points, and the barycentric `weights` `(..., k)` of its corners."""

    face: Tensor
    weights: Tensor


def _medium(
    vertices: Array, triangles: Triangles, given: dict[str, Any], on: str | None
) -> tuple[Array, Array | None]:
    """Which triangles are free, and the tensors at their corners if there are any."""
    shapes = {"blocked": (), "speeds": (), "metric": (3, 3)}
    values = {
        name: at_corners(
            value, name, shape=shapes[name], triangles=triangles, vertices=len(vertices), on=on
        )
        for name, value in given.items()
    }
    free = np.ones(len(triangles.corners), bool)
    if "blocked" in values:
        free &= ~values["blocked"].any(1)
    if (speeds := values.get("speeds")) is not None:
        wrong = ~((speeds >= 0) & np.isfinite(speeds)) & free[:, None]
        refuse_corners(wrong, triangles, "the speed is negative or not finite")
        free &= speeds.all(1)
    if not free.any():
        raise InputError("Every face is blocked, so there is no free surface. Check the mask.")
    if speeds is None and "metric" not in values:
        return free, None
    tensors = values.get("metric", np.broadcast_to(np.eye(3), (len(free), 3, 3, 3)))
    if speeds is not None:
        tensors = tensors / np.where(free[:, None], speeds, 1)[..., None, None] ** 2
    return free, checked_tensors(tensors, vertices, triangles, free)


def _triangles(vertices: Array, faces: Any, polygons: dict[str, Tensor] | None) -> Triangles:
    """`polygons` holds the stored `owners` and `slots` of triangles."""
    stored = {name: part.long().numpy() for name, part in (polygons or {}).items()}
    return triangulated(vertices, faces)._replace(**stored)


def _compact(values: Array) -> Tensor:
    """In 32 bits, if that loses nothing."""
    short = values.astype(np.float32 if values.dtype.kind == "f" else np.int32)
    return torch.from_numpy(short if np.array_equal(short, values) else values)


def mesh_spec(
    vertices: ArrayLike,
    faces: Any,
    weld: bool = True,
    medium: dict[str, Any] | None = None,
    on: str | None = None,
    polygons: dict[str, Tensor] | None = None,
    repair: Callable[[Array, Array, bool], tuple[Surface, list[str]]] = surface_of,
) -> tuple[dict[str, Any], list[str]]:
    """The arguments of `Mesh`, and notes on what was repaired.

    They hold the repaired surface, so that no later release puts another under a model's hubs.
    `medium` has any `blocked`, `speeds` and `metric`.
    """
    given = checked_vertices(vertices)
    triangles = _triangles(given, faces, polygons)
    if triangles.slots.max() > 2:
        polygons = {name: _compact(getattr(triangles, name)) for name in ("owners", "slots")}
    medium = {k: as_tensor(v, k).detach().cpu().clone() for k, v in (medium or {}).items()}
    free = _medium(given, triangles, medium, on)[0]
    surface, notes = repair(given, triangles.corners[free], weld)
    if spare := len(given) - len(np.unique(triangles.corners)):
        notes.append(f"left out {spare:,} unused vertices")
    return {
        "vertices": _compact(given),
        "faces": torch.from_numpy(triangles.corners),
        "polygons": polygons,
        "medium": medium,
        "on": on,
        "surface": {name: _compact(part) for name, part in surface._asdict().items()},
    }, notes


def _mesh_space(mesh: RepairedMesh, spec: dict[str, Any]) -> Space:
    points = MeshPoints(mesh)
    unit = "that of the vertices" + " over the speeds', or by the metric" * (
        mesh.stretch is not None
    )
    geometry, graph = MeshGeometry(mesh, points), MeshGraph(mesh, points)
    return Space(
        geometry=geometry,
        points=points,
        solver=MeshSolver(mesh, geometry, points, graph),
        close_pairs=MeshClosePairs(mesh, geometry),
        nodes=MeshNodes(mesh),
        graph=graph,
        tags=Tags(is_surface=True, has_folds=True),
        body=mesh.body,
        spec=spec,
        facts={**mesh.facts, "distance_unit": unit},
    )


class Mesh(Manifold):
    """A triangle mesh, as `from_mesh` returns it.

    Its points are `(..., 3)` coordinates on the surface, so `dim` is 3. One that is off it by up to
    1% of the mesh's diagonal stands for the nearest point on it.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> vertices = [[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]]
    >>> corner = me.from_mesh(vertices, [[0, 1, 2], [0, 1, 3]])
    >>> corner.dim, corner.facts["parts"]
    (3, 1)
    """

    @exact_derivatives
    def __init__(
        self,
        vertices: Tensor,
        faces: Tensor,
        polygons: dict[str, Tensor] | None,
        medium: dict[str, Tensor],
        on: str | None,
        surface: dict[str, Tensor],
    ) -> None:
        given = checked_vertices(vertices)
        triangles = _triangles(given, faces, polygons)
        places, pieces, origins, numbers = (surface[name] for name in Surface._fields)
        own = Surface(
            places.double().numpy(), pieces.numpy(), origins.long().numpy(), numbers.long().numpy()
        )
        self._mesh = RepairedMesh(given, triangles, own, *_medium(given, triangles, medium, on))
        spec = {"kind": "mesh", "vertices": vertices, "faces": faces, "polygons": polygons}
        spec |= {"medium": medium, "on": on, "surface": surface}
        super().__init__("Mesh", _mesh_space(self._mesh, spec))

    @property
    def vertices(self) -> Tensor:
        """The vertices, numbered as they were given.

        Returns
        -------
        Tensor (n, 3)
            Float64 points.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> vertices = [[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]]
        >>> corner = me.from_mesh(vertices, [[0, 1, 2], [0, 1, 3]])
        >>> corner.vertices[1].tolist()
        [0.0, 1.0, 0.0]
        """
        return self._space.nodes.points()

    @property
    def faces(self) -> Tensor:
        """The given faces, with polygons cut into triangles.

        Returns
        -------
        Tensor (m, 3)
            Indices into `vertices`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> vertices = [[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]]
        >>> corner = me.from_mesh(vertices, [[0, 1, 2], [0, 1, 3]])
        >>> corner.faces.tolist()
        [[0, 1, 2], [0, 1, 3]]
        """
        return torch.tensor(self._mesh.given_faces, dtype=torch.long, device="cpu")

    def locate(self, points: ArrayLike) -> Location:
        """Find the given faces in which points lie, such as those of a path.

        Parameters
        ----------
        points : array_like (..., 3)
            Points on the surface.

        Returns
        -------
        face : Tensor (...)
            The faces' numbers.
        weights : Tensor (..., k)
            Barycentric weights of each face's own corners. Among polygons they are as many as the
            largest has corners, and three of them are in use.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> vertices = [[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]]
        >>> corner = me.from_mesh(vertices, [[0, 1, 2], [0, 1, 3]])
        >>> face, weights = corner.locate([0, 0.25, 0.5])
        >>> int(face), weights.round(decimals=6).tolist()
        (1, [0.25, 0.25, 0.5])
        """
        x = self._space.points.checked(points, "points").detach()
        (_, owners, slots) = self._mesh.triangles
        triangle, shares = self._mesh.given_locator(
            self._space.points.project(x.double()).reshape(-1, 3).cpu().numpy()
        )
        weights = np.zeros((len(triangle), int(slots.max()) + 1))
        np.put_along_axis(weights, slots[triangle], shares, 1)
        face = torch.from_numpy(owners[triangle]).to(x.device).view(x.shape[:-1])
        return Location(face, torch.from_numpy(weights).to(x).view(*face.shape, weights.shape[1]))


def new_mesh(
    vertices: ArrayLike,
    faces: Polygons | ArrayLike,
    *,
    name: str,
    weld: bool,
    medium: dict[str, Any],
    on: str | None,
) -> Mesh:
    """A mesh of a user's, with a warning of what was repaired. Messages call it `name`."""
    arguments, notes = mesh_spec(vertices, faces, weld, medium, on)
    mesh = Mesh(**arguments)
    if notes:
        joined = notes[0].startswith(("welded", "joined"))
        advice = " To keep a slit or a cut open, set weld=False." if joined else ""
        warn(f"{name} was repaired: {', '.join(notes)}.{advice}", DataWarning)
    if (parts := mesh.facts["parts"]) > 1:
        warn(f"{name} has {parts} separate parts, which are inf apart.", DataWarning)
    return mesh
