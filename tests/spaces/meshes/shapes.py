"""Meshes with known distances."""

import numpy as np


def sheet(x, y, z, keep=None):
    """Vertices and triangles from coordinates `(rows, columns)`; `keep` picks among the cells."""
    index = np.arange(x.size).reshape(x.shape)
    quads = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1)
    quads = quads.reshape(-1, 4) if keep is None else quads[keep]
    return np.stack([x, y, z], -1).reshape(-1, 3), np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])


def holed_sheet():
    """The square from 0 to 3, without the one from 1 to 2."""
    x, y = np.mgrid[:4, :4].astype(float)
    return sheet(x, y, 0 * x, np.arange(9).reshape(3, 3) != 4)


def cylinder(sides=24):
    """A prism of radius 1 and height 2, whose seam has its vertices twice."""
    angle, z = np.meshgrid(np.linspace(0, 2 * np.pi, sides + 1), [0, 1, 2.0], indexing="ij")
    return sheet(np.cos(angle), np.sin(angle), z)


FOLD = 0.02


def folded_strip():
    """A strip 1 wide that runs from x = 2 to 0, rises by `FOLD`, and runs back."""
    x, z = np.array([[2, 0, 0, 2], [0, 0, FOLD, FOLD]], float)[..., None] * np.ones(2)
    return sheet(x, np.array([0, 1.0]) * np.ones((4, 1)), z)


def unfolded(x):
    """`(n, 2)` places in the flattened strip, for points `(n, 3)` on it."""
    return np.stack([np.where(x[:, 2] > FOLD / 2, x[:, 0], -x[:, 0]) + x[:, 2], x[:, 1]], 1)


def plate(cells=4, size=1.0, corner=(0, 0)):
    x, y = np.mgrid[: cells + 1, : cells + 1] * size / cells
    return sheet(x + corner[0], y + corner[1], 0 * x)


def rod(facets=64, length=100.0):
    """A closed prism of radius 1, whose facets are two slivers each."""
    angle = 2 * np.pi * np.arange(facets) / facets
    ring = np.stack([np.cos(angle), np.sin(angle)], 1)
    vertices = [[*xy, z] for z in (0, length) for xy in ring] + [[0, 0, 0], [0, 0, length]]
    a, b, n = np.arange(facets), (np.arange(facets) + 1) % facets, facets
    faces = [
        (a, b, b + n),
        (a, b + n, a + n),
        (b, a, 0 * a + 2 * n),
        (a + n, b + n, 0 * a + 2 * n + 1),
    ]
    return np.array(vertices), np.concatenate([np.stack(kind, 1) for kind in faces])


def on_rod(around, z, facets=64):
    """Points on the rod's wall, `around` facets from its first edge."""
    first = np.exp(2j * np.pi * np.floor(around) / facets)
    xy = first * (1 + around % 1 * (np.exp(2j * np.pi / facets) - 1))
    return np.stack([xy.real, xy.imag, z], -1)
