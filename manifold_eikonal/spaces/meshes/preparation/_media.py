"""Speeds, tensors and blocked parts of a mesh, given for each vertex or for each face.

Unfolding needs only the lengths of the edges. Each edge gets the mean of its lengths in the faces
beside it, and each face is then flat in the metric that gives its edges those lengths.
"""

from typing import Any, NamedTuple

import numpy as np

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.geometry import as_tensor
from manifold_eikonal.spaces.meshes.preparation._faces import area_vectors, edge_keys
from manifold_eikonal.spaces.meshes.preparation._polygons import Triangles

_PLACES = ("vertices", "faces")
# A face whose longest edge would exceed the two others gets this share of their sum.
_FLATTEST = 0.9995
_MENDING_ROUNDS = 200


def at_corners(
    values: Any,
    name: str,
    shape: tuple[int, ...],
    triangles: Triangles,
    vertices: int,
    on: str | None,
) -> Array:
    """`(triangles, 3, *shape)` from one value, or from one for each vertex or each given face."""
    given = as_tensor(values, name).detach().cpu().double().numpy()
    counts = dict(zip(_PLACES, (vertices, int(triangles.owners[-1]) + 1), strict=True))
    if on not in (None, *_PLACES):
        raise InputError(f"on must be 'vertices' or 'faces', not {on!r}.")
    if given.shape == shape:
        return np.broadcast_to(given, (*triangles.corners.shape, *shape))
    given = given.reshape(-1, *shape) if given.shape[1:] == (np.prod(shape, dtype=int),) else given
    fits = [place for place, count in counts.items() if given.shape == (count, *shape)]
    if not fits:
        wanted = " or ".join(
            f"{(count, *shape)} for the {place}" for place, count in counts.items()
        )
        raise InputError(f"{name} has shape {given.shape}; it needs {wanted}.")
    if len(fits) == 2 and on is None:
        raise InputError(
            f"The mesh has as many vertices as faces, so {name} may be for either. Set "
            "on='vertices' or on='faces'."
        )
    by_vertex = (on if len(fits) == 2 else fits[0]) == "vertices"
    found: Array = given[triangles.corners if by_vertex else triangles.owners[:, None].repeat(3, 1)]
    return found


def _frames(corners: Array) -> Array:
    """`(n, 2, 3)` orthonormal axes in the planes of triangles `(n, 3, 3)`."""
    axes: Array = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))[0].swapaxes(1, 2)
    return axes


def refuse_corners(wrong: Array, triangles: Triangles, fault: str) -> None:
    if wrong.any():
        triangle, corner = np.argwhere(wrong)[0]
        raise InputError(
            f"At vertex {triangles.corners[triangle, corner]} of face "
            f"{triangles.owners[triangle]}, {fault}. Correct it, or leave it out with blocked=."
        )


def checked_tensors(tensors: Array, vertices: Array, triangles: Triangles, free: Array) -> Array:
    """Symmetric tensors `(triangles, 3, 3, 3)`. Only what they do within each face matters."""
    used = free[:, None]
    refuse_corners(~np.isfinite(tensors).all((2, 3)) & used, triangles, "the metric is not finite")
    tensors = np.where(used[..., None, None], tensors, np.eye(3))
    skew = np.abs(tensors - tensors.swapaxes(2, 3)).max((2, 3))
    refuse_corners(
        skew > 1e-4 * np.abs(tensors).max((2, 3)), triangles, "the metric is not symmetric"
    )
    axes = _frames(vertices[triangles.corners])[:, None]
    squares = np.linalg.eigvalsh(axes @ tensors @ axes.swapaxes(2, 3))
    real = used & area_vectors(vertices, triangles.corners).any(1, keepdims=True)
    wrong = real & ~(squares[..., 0] > 1e-12 * np.abs(squares[..., 1]))
    refuse_corners(wrong, triangles, "the metric is not positive definite along the face")
    symmetric: Array = (tensors + tensors.swapaxes(2, 3)) / 2
    return symmetric


class Stretch(NamedTuple):
    """The `lengths` `(faces, 3)` of the edges, and the metric `tensors` `(faces, 3, 3)`.

    No way is shorter than its chord after the linear map `shrunk` `(3, 3)`.
    """

    lengths: Array
    tensors: Array
    shrunk: Array


def _own_lengths(pieces: Array, wholes: Array, tensors: Array) -> Array:
    """The edges' lengths in triangles `(n, 3, 3)`, from the tensors at the corners of the given
    triangles that they are pieces of. Lengths are linear between those corners, as slowness is."""
    edges, sides = np.roll(pieces, -1, 1) - pieces, wholes[:, 1:] - wholes[:, :1]
    along = (pieces + edges / 2 - wholes[:, :1]) @ np.linalg.pinv(sides)
    weights = np.concatenate([1 - along.sum(2, keepdims=True), along], 2).clip(0, 1)
    squares = np.einsum("nei,ncij,nej->nec", edges, tensors, edges, optimize=True).clip(0)
    lengths: Array = (np.sqrt(squares) * weights).sum(2) / weights.sum(2)
    return lengths


def _shared_lengths(faces: Array, own: Array) -> Array:
    """One length for each edge. One that is longer than the way round its face is shortened."""
    edge = np.unique(edge_keys(faces), return_inverse=True)[1]
    lengths = np.bincount(edge.ravel(), own.ravel()) / np.bincount(edge.ravel())
    # A face that is a sliver in its own tensor may stay one.
    flattest = (own.max(1) / (own.sum(1) - own.max(1))).clip(_FLATTEST, 1)[:, None]
    for _ in range(_MENDING_ROUNDS):
        round_about = flattest * (lengths[edge].sum(1, keepdims=True) - lengths[edge])
        if not (long := lengths[edge] > round_about * (1 + 1e-9)).any():
            break
        np.minimum.at(lengths, edge[long], round_about[long])
    shared: Array = lengths[edge]
    return shared


def _face_tensors(pieces: Array, lengths: Array) -> Array:
    """The tensors that give the edges these lengths, and a step off the face a usual one."""
    first, across, second = (lengths**2).T
    mixed = (first + second - across) / 2
    gram = np.stack([first, mixed, mixed, second], 1).reshape(-1, 2, 2)
    duals = np.linalg.pinv(pieces[:, 1:] - pieces[:, :1], 1e-7)
    tensors = duals @ gram @ duals.swapaxes(1, 2)
    usual, axes = np.trace(tensors, axis1=1, axis2=2)[:, None, None] / 2, _frames(pieces)
    full: Array = tensors + usual * ((1 + 1e-10) * np.eye(3) - axes.swapaxes(1, 2) @ axes)
    return full


def _shrinking(wholes: Array, tensors: Array) -> Array:
    """The mean tensor's root, made as much smaller as the fastest direction anywhere needs."""
    squares, axes = np.linalg.eigh(tensors.mean((0, 1)))
    root = (axes * np.sqrt(squares.clip(1e-6 * squares[-1]))) @ axes.T
    along = _frames(wholes @ root)[:, None] @ np.linalg.inv(root)
    least = np.linalg.eigvalsh(along @ tensors @ along.swapaxes(2, 3))[..., 0]
    shrunk: Array = root * np.sqrt(least[least > 0].min())
    return shrunk


def stretch_of(vertices: Array, faces: Array, wholes: Array, tensors: Array) -> Stretch:
    """For faces that are pieces of the triangles `wholes` `(faces, 3, 3)`, with their `tensors`."""
    own = _own_lengths(vertices[faces], wholes, tensors)
    lengths = _shared_lengths(faces, own.clip(1e-15 * own.max()))
    return Stretch(lengths, _face_tensors(vertices[faces], lengths), _shrinking(wholes, tensors))
