"""Interpolating a grid without overshoot: a cubic spline, but linear around each sharp contrast."""

import functools
import itertools

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from manifold_eikonal._core import Array, OnDevices, beside
from manifold_eikonal.geometry import dot
from manifold_eikonal.spaces.surfaces import GridSpline

# The spline's ringing falls by 0.27 a node, so this far from a contrast it is 2e-6 of the jump.
_RINGING_NODES = 10
# The bits of a node's flags.
SMOOTH = 1
FREE = 2


def bends(values: Array, axis: int) -> Array:
    """Second differences along `axis`, which is moved first. The ends repeat their neighbours."""
    inner = np.diff(np.moveaxis(values, axis, 0), 2, axis=0).astype(np.float32)
    if len(inner) == 0:
        return np.zeros((2, *inner.shape[1:]), np.float32)
    return np.concatenate([inner[:1], inner, inner[-1:]])


def overshooting(values: Array, allowed: Array) -> Array:
    """The nodes beside which a cubic leaves the range of its two nodes by over `allowed`, which
    is `(dim,)`, or `(dim, *shape)` if it differs from node to node.

    A summit may do so by its own curvature, if that is alike at the four nodes around.
    """
    marked = np.zeros(values.shape, bool)
    for axis in range(values.ndim):
        bend = bends(values, axis)
        rise = np.abs(np.diff(np.moveaxis(values, axis, 0), axis=0)).astype(np.float32)
        # How far the cubic with these end slopes can dip, which is none while they keep their sign.
        pull = np.maximum(np.abs(bend[:-1]), np.abs(bend[1:])) / 2 - rise
        dip = np.square(pull.clip(0)) / (5 * (pull.clip(0) + rise) + 1e-30)
        wide = np.concatenate([bend[:1], bend, bend[-1:]])
        around = [wide[k : len(wide) - 3 + k] for k in range(4)]
        least, most = functools.reduce(np.minimum, around), functools.reduce(np.maximum, around)
        limit = np.moveaxis(allowed[axis], axis, 0)[1:] if allowed.ndim > 1 else allowed[axis]
        excess = dip - np.maximum(least, -most).clip(0) / 4 > limit
        view = np.moveaxis(marked, axis, 0)
        view[:-1] |= excess
        view[1:] |= excess
    return marked


class Interpolant:
    """Passes through `smooth_form` at the nodes, and is linear in `linear_form` near `sharp` nodes.

    Near `blocked` nodes it is linear too, between the free ones alone. If axis 0 `wraps`, the
    arrays do not repeat its first node. If `creased`, a linear 2-D cell is two flat triangles that
    meet along its lower diagonal, so that a valley may run diagonally from node to node.
    """

    def __init__(
        self,
        smooth_form: Array,
        linear_form: Array,
        sharp: Array,
        blocked: Array,
        origin: Tensor,
        spacing: Tensor,
        wraps: bool,
        creased: bool = False,
    ) -> None:
        self.spline = GridSpline(smooth_form, origin, spacing, wraps)
        self._origin, self._spacing = origin, spacing
        modes = ["wrap" if wraps else "nearest", *["nearest"] * (sharp.ndim - 1)]
        linear = ndimage.maximum_filter(sharp | blocked, 2 * _RINGING_NODES + 1, mode=modes)
        self.is_spline = not linear.any()
        self.is_creased = creased and sharp.ndim == 2 and not self.is_spline
        flags = (SMOOTH * ~linear + FREE * ~blocked).astype(np.uint8)
        if self.is_spline:
            linear_form, flags = np.zeros((0,) * sharp.ndim), np.zeros((0,) * sharp.ndim, np.uint8)
        elif wraps:
            linear_form, flags = (np.concatenate([a, a[:1]]) for a in (linear_form, flags))
        self.nodes = OnDevices(torch.from_numpy(np.ascontiguousarray(linear_form)))
        self.flags = OnDevices(torch.from_numpy(np.ascontiguousarray(flags)))

    def blend(self, x: Tensor, from_spline: Tensor) -> Tensor:
        """`(...)` values at points `(..., dim)`, given the spline's there in the linear form."""
        if self.is_spline:
            return from_spline
        shape, strides = self.nodes.cpu.shape, self.nodes.cpu.stride()
        place = (x.double() - beside(self._origin, x.device)) / beside(self._spacing, x.device)
        last = beside(tuple(shape), place) - 2
        cell = place.detach().nan_to_num().floor().clamp_min(0).minimum(last)
        corners = beside(tuple(itertools.product((0, 1), repeat=x.shape[-1])), place)
        index = dot(cell[..., None, :] + corners, beside(tuple(strides), place)).long()
        sides = 1 - corners + (2 * corners - 1) * (place - cell).clamp(0, 1)[..., None, :]
        weights = functools.reduce(torch.mul, sides.unbind(-1))
        values, flag = self.nodes.take(index), self.flags.take(index)
        used = weights * ((flag >= FREE) + 1e-12 * torch.ones_like(weights))
        linear = (used * values).sum(-1) / used.sum(-1)
        if self.is_creased:
            twist = (values @ beside((1, -1, -1, 1), values)) * (flag >= FREE).all(-1)
            u, v = (place - cell).clamp(0, 1).unbind(-1)
            linear = linear + twist * (
                torch.where(twist < 0, u.minimum(v), (u + v - 1).relu()) - u * v
            )
        share = (weights * (flag % FREE)).sum(-1)
        return (linear + share * (from_spline - linear)).to(x.dtype)
