"""A model's gradients in the ends of pairs, as plain values.

On a smooth space, hubs that lie in line with a pair give a truer direction than the derivative of
the model's distance does. So there a gradient is theirs, and is not exactly that of the value.
"""

import torch
from torch import Tensor

from manifold_eikonal._core import pairs_at_once
from manifold_eikonal.fields.hubs import Hubs, steering
from manifold_eikonal.fields.model._model import DistanceModel
from manifold_eikonal.geodesics import has_second_derivatives
from manifold_eikonal.geometry import Guide, PointFunction, Pull, Space, dot, smoothstep

# From this angle to twice it, the hubs lose their say.
_WIDE = 0.08
# A mean of slopes that is shorter than this mixes two routes, and one this much longer does not.
_MIXED, _UNMIXED = 0.94, 0.04
# So many pairs have rows that stay in a CPU's cache.
_SHARE_OF_CHUNK = 16


def is_steered(space: Space, hubs: Hubs | None) -> bool:
    """A table that may answer alone is fine enough. With creases, it has the slopes of facets."""
    is_fine = hubs is not None and hubs.early_exit is not None
    return is_fine and has_second_derivatives(space) and not space.geometry.directed


def _dual_metric(space: Space, x: Tensor) -> Tensor:
    """`(n, dim, dim)`, which is 0 across a level set."""
    axes = torch.eye(space.dim, dtype=x.dtype, device=x.device).expand(len(x), -1, -1)
    return space.geometry.raise_index(x[:, None], axes)


def hub_differentials(
    model: DistanceModel,
    hubs: Hubs,
    p: Tensor,
    q: Tensor,
    distances: Tensor,
    wanted: tuple[bool, bool] = (True, True),
) -> tuple[Tensor, Tensor]:
    """Of a list `(n,)` or a matrix `(n, m)` of `distances` between canonical points: those in each
    end `(..., 2, dim)` by the hubs, and the share `(..., 2, 1)` that they are trusted with."""
    scale, is_list = model.lift.scale.to(p), distances.ndim == 1
    apart = (distances / scale).float().nan_to_num(0, 0)
    first, second = map(hubs.rows_and_slopes, (p, q), wanted)
    size = pairs_at_once(p.device) // _SHARE_OF_CHUNK
    if not is_list:
        found = steering(first(slice(None)), second(slice(None))[None], apart)
    else:
        parts = [slice(None)]
        if not torch.compiler.is_compiling():
            parts = [slice(start, start + size) for start in range(0, max(1, len(p)), size)]
        found = torch.cat([steering(first(k), second(k)[:, None], apart[k, None]) for k in parts])
    slopes, angles = found[..., :-1].to(p) * scale, found[..., -1:].to(p).sqrt()
    at_p, at_q = (
        _dual_metric(model.space, x) if own else torch.diag_embed(0 * x)
        for x, own in zip((p, q), wanted, strict=True)
    )
    duals = at_p[:, None], at_q[:, None] if is_list else at_q[None]
    ends = zip(slopes.unbind(2), duals, strict=True)
    sizes = torch.stack([dot(dot(dual, own[..., None, :]), own) for own, dual in ends], 2)
    sizes = sizes[..., None].clamp_min(1e-12).sqrt()
    trust = smoothstep(2 - angles / _WIDE) * smoothstep((sizes - _MIXED) / _UNMIXED)
    # At a pole, rounding makes any length of a slope.
    trust = (trust * smoothstep((2 - _MIXED - sizes) / _UNMIXED)).nan_to_num(0)
    slopes = (slopes / sizes).nan_to_num(0, 0, 0)
    return (slopes[:, 0], trust[:, 0]) if is_list else (slopes, trust)


def _by_autograd(
    model: DistanceModel, p: Tensor, q: Tensor, wanted: tuple[bool, bool]
) -> tuple[Tensor, Tensor]:
    distances, differentials = p.new_empty(len(p)), p.new_zeros(len(p), 2, p.shape[1])
    size = 4 * pairs_at_once(p.device)
    for rows in (slice(first, first + size) for first in range(0, len(p), size)):
        ends = [x[rows].clone().requires_grad_(own) for x, own in zip((p, q), wanted, strict=True)]
        with torch.enable_grad():
            found = model(*ends)
        found.backward(torch.ones_like(found), inputs=[x for x in ends if x.requires_grad])
        distances[rows] = found.detach()
        for end, x in enumerate(ends):
            differentials[rows, end] = 0 if x.grad is None else x.grad
    return distances, differentials


def steered_differentials(
    model: DistanceModel, p: Tensor, q: Tensor, distances: Tensor, wanted: tuple[bool, bool]
) -> Tensor:
    """`(..., 2, dim)`, for a list or a matrix of a model that `is_steered`. Only the pairs that the
    hubs are unsure of go back through it."""
    assert model.hubs is not None
    canonical = model.space.points.canonical
    slopes, trust = hub_differentials(
        model, model.hubs, canonical(p), canonical(q), distances, wanted
    )
    ends = [end for end in range(2) if wanted[end]]
    index = (trust[..., ends, 0] < 1).any(-1).nonzero(as_tuple=True)
    own = _by_autograd(model, p[index[0]], q[index[-1]], wanted)[1]
    return slopes.index_put_(index, own.lerp(slopes[index], trust[index]))


@torch.no_grad()
def covectors_at_ends(
    model: DistanceModel, p: Tensor, q: Tensor, wanted: tuple[bool, bool]
) -> tuple[Tensor, Tensor]:
    """The distances `(n,)` of pairs `(n, dim)`, and the lowered tangents `(n, 2, dim)` of their
    paths. Those of an end that is not `wanted` may be anything."""
    if not is_steered(model.space, model.hubs):
        distances, differentials = _by_autograd(model, p, q, wanted)
    else:
        size = 4 * pairs_at_once(p.device)
        chunks = list(zip(p.split(size), q.split(size), strict=True))
        parts = [model(*ends) for ends in chunks]
        found = (
            steered_differentials(model, *k, d, wanted) for k, d in zip(chunks, parts, strict=True)
        )
        distances, differentials = torch.cat(parts), torch.cat([*found])
    differentials[:, 0] *= -1
    return distances, differentials


class ModelGuide(Guide):
    def __init__(self, model: DistanceModel) -> None:
        self._model = model

    @property
    def any_source(self) -> bool:
        return not (self._model.architecture.single_point or self._model.space.geometry.directed)

    @property
    def scale(self) -> float:
        return self._model.scale

    def from_source(self, p: Tensor) -> PointFunction:
        model = self._model
        if model.early_exit is not None:
            return lambda x: model(p, x.to(p))
        source = model.encode(p)
        return lambda x: model.between(source, model.encode(x))

    def pull_from(self, p: Tensor) -> Pull:
        if not is_steered(self._model.space, self._model.hubs):
            return super().pull_from(p)

        def pull(x: Tensor) -> tuple[Tensor, Tensor]:
            distances, covectors = covectors_at_ends(self._model, p, x.to(p), (False, True))
            return distances, covectors[:, 1]

        return pull
