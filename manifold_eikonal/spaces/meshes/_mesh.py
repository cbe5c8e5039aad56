"""A triangle mesh as a space. Its points are 3-D coordinates on its surface."""

import math
from typing import Any, NoReturn

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal._core import (
    Array,
    InputError,
    OnDevices,
    built_once,
    is_tracked,
    spans,
    without_tracking,
)
from manifold_eikonal.geodesics import from_polylines
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    ArrayLike,
    Domain,
    Geodesics,
    HubSites,
    PointFunction,
    Probe,
    Sampler,
    Space,
    dot,
    first_point,
    identity_matrix,
    pull_back,
    safe_sqrt,
    solve_small,
)
from manifold_eikonal.graphs import Links, Nearest, Routes, Sources, table_rows
from manifold_eikonal.spaces.meshes._evening import evened
from manifold_eikonal.spaces.meshes._faces import area_vectors, edge_lengths, has_area, parts_of
from manifold_eikonal.spaces.meshes._locator import Locator
from manifold_eikonal.spaces.meshes._media import stretch_of
from manifold_eikonal.spaces.meshes._paths import CLOSE_EDGES, PathFinder
from manifold_eikonal.spaces.meshes._polygons import Triangles
from manifold_eikonal.spaces.meshes._repair import repaired
from manifold_eikonal.spaces.meshes._stencil import FaceStencil

# How far off the surface a point may be, as a share of the diagonal.
_NOISE = 0.01
# The share of random pairs that count as close.
_CLOSE_SHARE = 0.006


class MeshSpace(Space):
    """`given` holds the vertices as the file numbers them; the surface is welded and evened.

    Only the `free` triangles belong to it. `tensors` `(triangles, 3, 3, 3)` are at their corners.
    """

    has_numbered_nodes = True

    def __init__(
        self,
        given: Array,
        triangles: Triangles,
        weld: bool,
        junctions: bool,
        free: Array,
        tensors: Array | None,
    ) -> None:
        given_faces, self.triangles, self._free = triangles.corners, triangles, free
        fixed = repaired(given, given_faces[free], weld, junctions)
        self.given, self.given_faces, self.notes = given, given_faces, fixed.notes
        if spare := len(given) - len(np.unique(given_faces)):
            self.notes.append(f"left out {spare:,} unused vertices")
        self._numbers, self._stretch = fixed.numbers, None
        self.vertices, self.faces, origins = evened(*fixed[:3], strips=junctions)
        functions: tuple[PointFunction, PointFunction] = torch.clone, identity_matrix
        if tensors is not None:
            origins = np.flatnonzero(free)[origins]
            wholes = given[given_faces[origins]]
            self._stretch = stretch_of(self.vertices, self.faces, wholes, tensors[origins])
            self._tensors, self._shrunk = (
                OnDevices(torch.from_numpy(a)) for a in self._stretch[1:]
            )
            functions = self._lower_bound, self._face_metric
        low, high = self.vertices.min(0), self.vertices.max(0)
        self._noise = _NOISE * float(np.linalg.norm(high - low))
        box = np.stack([low - self._noise, high + self._noise], 1)
        super().__init__(Domain(box), *functions)
        self.resolution = math.isqrt(len(self.faces)) + 1
        self._locator = Locator(self.vertices, self.faces)
        parts = parts_of(len(self.vertices), self.faces, np.roll(self.faces, 1, 1))
        self._parts = OnDevices(torch.from_numpy(parts[self.faces[:, 0]]).long())
        self._corners = OnDevices(torch.from_numpy(self.vertices[self.faces]))
        areas = np.linalg.norm(area_vectors(self.vertices, self.faces), axis=1)
        self._shares = torch.from_numpy(areas.cumsum() / areas.sum())
        # A vertex that no face uses, off the surface, is a part of its own.
        unused = torch.from_numpy(np.delete(given, given_faces, 0))
        self._strays = unused[(unused - self._nearest(unused)).norm(dim=1) > self._noise]
        self._connected = parts.max() == 0 and len(self._strays) == 0
        self.facts = {
            "vertices": len(given),
            "faces": len(given_faces),
            "parts": int(parts.max()) + 1,
            **({} if free.all() else {"blocked": float(1 - free.mean())}),
        }

    def _lower_bound(self, x: Tensor) -> Tensor:
        """An immersion in which no chord is longer than the distance."""
        offset = x.double() - self.domain.centre.to(x.device)
        return (offset @ self._shrunk.on(x.device)).to(x.dtype)

    def _face_metric(self, x: Tensor) -> Tensor:
        return self._tensors.on(x.device)[self._place(x.detach())[0]].to(x.dtype)

    @built_once
    def given_locator(self) -> Locator:
        return Locator(self.given, self.given_faces)

    def _on_blocked_face(self, x: Tensor) -> Tensor:
        """`(...)`: which points are nearer to a blocked face than to the rest, beyond rounding."""
        flat = x.reshape(-1, 3).cpu().double()
        triangle, weights = self.given_locator(flat.numpy())
        foot = np.einsum("nk,nkd->nd", weights, self.given[self.given_faces[triangle]])
        excess = self._gap(flat) - (flat - torch.from_numpy(foot)).norm(dim=1)
        blocked = torch.from_numpy(~self._free[triangle]) & (
            excess > self.domain.rounding(x.dtype).max()
        )
        return blocked.to(x.device).view(x.shape[:-1])

    @property
    def is_surface(self) -> bool:
        return True

    @built_once
    def _nodes(self) -> Array:
        """The given vertices. One on a cut lies a hair inside a face, to tell its side."""
        _, place, sharers = np.unique(
            self.vertices, axis=0, return_inverse=True, return_counts=True
        )
        face_of = np.full(len(self.vertices), -1)
        real = has_area(self.vertices, self.faces).nonzero()[0]
        face_of[self.faces[real]] = real[:, None]
        on_cut = ((sharers[place] > 1) & (face_of >= 0))[self._numbers] & (self._numbers >= 0)
        nodes, own = self.given.copy(), self._numbers[on_cut]
        inward = self.vertices[self.faces[face_of[own]]].mean(1) - self.vertices[own]
        rounding = np.spacing(np.abs(self.vertices).max()) / np.linalg.norm(inward, axis=1)
        nodes[on_cut] = self.vertices[own] + inward * (1e-9 + 256 * rounding[:, None]).clip(0, 1)
        return nodes

    def nodes(self) -> Tensor:
        return torch.tensor(self._nodes, device="cpu")

    def _located(self, x: Tensor) -> Tensor:
        """`(..., 4)`: the nearest face, and the weights of its corners."""
        faces, weights = self._locator(x.reshape(-1, 3).cpu().numpy())
        return (
            torch.from_numpy(np.column_stack([faces, weights])).to(x.device).view(*x.shape[:-1], 4)
        )

    def _place(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's face `(...)`, and float64 weights `(..., 3)` that follow it in the face."""
        located = without_tracking(self._located, x)
        face, weights = located[..., 0].long(), located[..., 1:]
        if not is_tracked(x):
            return face, weights
        corners = self._corners.on(x.device)[face]
        sides = corners[..., 1:, :] - corners[..., :1, :]
        move = (x - x.detach()).double()
        along = solve_small(sides @ sides.mT, (sides * move[..., None, :]).sum(-1))
        return face, weights + torch.cat([-along.sum(-1, keepdim=True), along], -1)

    def _nearest(self, x: Tensor) -> Tensor:
        face, weights = self._place(x)
        return (self._corners.on(x.device)[face] * weights[..., None]).sum(-2).to(x.dtype)

    @built_once
    def _stray_tree(self) -> KDTree:
        return KDTree(self._strays.numpy())

    def _which_stray(self, x: Tensor) -> Tensor:
        """`(...)`: the number of the stray vertex that each point is, or -1."""
        if len(self._strays) == 0:
            return torch.full_like(x[..., 0], -1, dtype=torch.long)
        gaps, index = self._stray_tree.query(x.cpu().double().numpy())
        same = gaps <= 1e-6 * (self._noise + x.cpu().abs().sum(-1).numpy())
        return torch.from_numpy(np.where(same, index, -1)).to(x.device)

    def project(self, x: Tensor) -> Tensor:
        stray = without_tracking(self._which_stray, x) >= 0
        return torch.where(stray[..., None], x, self._nearest(x))

    def canonical(self, x: Tensor) -> Tensor:
        return self.project(x)

    def _gap(self, x: Tensor) -> Tensor:
        return (x.detach() - self.project(x.detach())).norm(dim=-1)

    def admits(self, x: Tensor) -> Tensor:
        near = self._gap(x) <= self._noise
        return near if self._free.all() else near & ~without_tracking(self._on_blocked_face, x)

    def fault(self, point: Tensor) -> str:
        if not self._free.all() and without_tracking(self._on_blocked_face, point):
            return "is on a blocked part of the mesh"
        gap = float(self._gap(point))
        return f"is {gap:.3g} away from the surface, and only {self._noise:.3g} passes as noise"

    def points(self, values: ArrayLike, name: str) -> Tensor:
        x = self.domain.coordinates(values, name)
        self.domain.warn_if_unresolved(x, name)
        if not (near := self.admits(x)).all():
            raise InputError(
                f"{first_point(x, ~near, name)} {self.fault(x[~near][0])}. Give x, y, z on the "
                "mesh, in its units; vertex i is mesh.vertices[i]."
            )
        return x

    def region(self, x: Tensor) -> Tensor | None:
        if self._connected:
            return None
        stray = without_tracking(self._which_stray, x)
        return torch.where(stray < 0, self._parts.on(x.device)[self._place(x.detach())[0]], ~stray)

    def _from_unit(self, unit: Tensor) -> Tensor:
        face = torch.searchsorted(self._shares, unit[:, 0].contiguous()).clamp_max(
            len(self.faces) - 1
        )
        root = unit[:, 1].sqrt()
        weights = torch.stack([1 - root, root * unit[:, 2], root * (1 - unit[:, 2])], 1)
        return (self._corners.cpu[face] * weights[..., None]).sum(1)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._from_unit(Domain([[0, 1]] * 3).uniform(count, generator))

    def spread(self, count: int, seed: int = 0) -> Tensor:
        return self._from_unit(Domain([[0, 1]] * 3).spread(count, seed))

    def require_smooth(self, what: str) -> NoReturn:
        raise InputError(
            f"A mesh is flat faces joined at creases, so it cannot offer {what}. Distances, "
            "paths, log, means and clusters work without."
        )

    def christoffel(self, x: Tensor) -> NoReturn:
        self.require_smooth("Christoffel symbols")

    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        return self.raise_index(x, pull_back(lambda at: function(self.project(at)), x)[1])

    @built_once
    def _finder(self) -> PathFinder:
        return PathFinder(self.vertices, self.faces, self._locator, self._stretch)

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        if targets is None:
            return self._finder.nearest_to_vertices(sources).take(self._numbers)
        return self._finder.nearest(sources, targets)

    def _routes(self, p: Tensor, q: Tensor) -> Routes:
        return self._finder.routes(
            p.cpu().numpy(), q.cpu().numpy(), self.joined(p, q).cpu().numpy()
        )

    def _paths(
        self,
        p: Tensor,
        q: Tensor,
        segments: int,
    ) -> Geodesics:
        routes = self._routes(p, q)
        lines, whole = self._finder.polylines(routes)
        reachable = np.isfinite(routes.lengths)
        paths = from_polylines(self, lines, self._finder.measure, reachable, segments)
        paths.converged = torch.from_numpy(whole | ~reachable)
        # Between close points, the graph's way by a vertex is far longer than the straight one.
        slack = torch.from_numpy(self._finder.rim_lengths(p.cpu().numpy()))
        paths.compare(torch.from_numpy(routes.lengths), 1e-5, 0.02 + self._finder.angle**2, slack)
        return paths.to(p.device)

    def solve(
        self,
        p: Tensor,
        q: Tensor,
        segments: int = 1,
        tolerance: float | None = None,
        starts: int = CAREFUL_STARTS,
    ) -> Geodesics:
        return self._paths(p, q, segments)

    def solve_many(
        self, p: Tensor, q: Tensor, segments: int, tolerance: float, routes: int
    ) -> Geodesics:
        return self._paths(p, q, segments)

    def probe(self, draw: Sampler) -> Probe:
        return self.rough_probe(draw)

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        return {"cuts": max(1, int(math.sqrt(2.2 * nodes / len(self.faces))))}

    def stencil(self, layout: dict[str, Any]) -> FaceStencil:
        return FaceStencil(self.faces, layout["cuts"], self._place)

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        finder, table = self._finder, self.stencil(layout)
        parts = spans(table.size, 1, 8192) if layout["cuts"] > 1 else []
        access_edges = [finder.links(table.faces[part], table.weights[part]) for part in parts]

        def rows(hubs: Array) -> Array:
            to_vertices = finder.graph.rows(Links.at(hubs))
            return table_rows(to_vertices, access_edges) if access_edges else to_vertices

        places = np.einsum("nk,nkd->nd", table.weights, self.vertices[self.faces[table.faces]])
        return HubSites(self.vertices, lambda p, q: self._routes(p, q).nodes, rows, places=places)

    @property
    def yardstick(self) -> Tensor:
        return self.domain.width.max().expand(3)

    def close_radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        usual = float(self.separation(*draw(2**16, generator).chunk(2)).quantile(_CLOSE_SHARE))
        edge = float(np.median(edge_lengths(self.vertices, self.faces).max(1)))
        return min(usual, CLOSE_EDGES * edge / float(self.yardstick[0]))

    def _close(self, p: Tensor, q: Tensor) -> list[Tensor]:
        found = self._finder.close(p.cpu().numpy(), q.cpu().numpy())
        return [torch.from_numpy(part).to(p.device) for part in found]

    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        length, plane = without_tracking(self._close, p, q)
        if not is_tracked(p, q):
            return length
        # The derivatives are those of the unfolded path, whose ends move with p and q.
        aim, bend = plane[:, 0], plane[:, 1]
        start = ((p - p.detach())[..., None] * plane[:, 2:5]).sum(1)
        stop = aim + ((q - q.detach())[..., None] * plane[:, 5:]).sum(1)
        unfolded = torch.where(
            bend.any(1), _size(bend - start) + _size(stop - bend), _size(stop - start)
        )
        straight = safe_sqrt(dot(self.lower(p, q - p), q - p))
        moving = torch.where(aim.any(1), unfolded, straight)
        return length + (moving - moving.detach())


def _size(vectors: Tensor) -> Tensor:
    return safe_sqrt(dot(vectors, vectors))
