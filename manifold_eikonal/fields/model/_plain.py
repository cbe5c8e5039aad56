"""A trained model in plain torch, with no branch on values."""

import torch
from torch import Tensor, nn

from manifold_eikonal._core import InputError, beside, is_tracked
from manifold_eikonal.fields.hubs import BufferedHubs, Located
from manifold_eikonal.fields.model._gradients import hub_differentials, is_steered
from manifold_eikonal.fields.model._model import DistanceModel
from manifold_eikonal.fields.model._pairs import Encoded, EncodedPairs, Parts
from manifold_eikonal.fields.network import Lifted
from manifold_eikonal.geometry import pull_back


class DistanceModule(nn.Module):
    """What `DistanceField.module` returns. It takes over the `model` that it is given."""

    source: Tensor | None

    def __init__(self, model: DistanceModel, source: Tensor | None) -> None:
        super().__init__()
        if model.space.branchless is None:
            raise InputError(
                "This field cannot be a plain module or be exported: on a mesh, a map, a cloud "
                "or SPD, each point is located by a search, which branches on its values. Call "
                "field.distance, which is differentiable too, or tabulate field.cdist."
            )
        self._branchless, self._space = model.space.branchless, model.space
        self.model, self.hubs = model, None
        self._is_steered = is_steered(model.space, model.hubs)
        if model.hubs is not None:
            stencil = self._branchless.interpolation(model.hubs.stencil)
            self.hubs, model.hubs = BufferedHubs(model.hubs, stencil), None
        self.register_buffer("source", None if source is None else source.clone())

    def _measured(self, x: Tensor, region: Tensor | None) -> Tensor:
        """`(n,)`, for canonical points `(2 n, dim)`."""
        model = self.model
        inputs = model.inputs_of(
            model.lift.lifted(x, region, model.log_reach.dtype), None, self.hubs
        )
        lifted, code, located = model.with_code(inputs)
        a, b = (
            Encoded(
                Lifted(*(_end(part, end) for part in lifted)),
                _end(code, end),
                Located(*(_end(part, end) for part in located)),
            )
            for end in (0, 1)
        )
        pairs = EncodedPairs(Parts(model.ansatz, model.network, self.hubs), a, b)
        return model.measure(pairs, self._branchless).to(x.dtype)

    def _steers(self, x: Tensor) -> bool:
        is_asked = x.requires_grad if torch.compiler.is_compiling() else is_tracked(x)
        return self._is_steered and is_asked

    def _steered(self, x: Tensor, region: Tensor | None) -> Tensor:
        """The same, with the gradient that `covectors_at_ends` gives."""
        assert self.hubs is not None
        distance, own = pull_back(lambda at: self._measured(at, region), x)
        p, q = _end(x.detach(), 0), _end(x.detach(), 1)
        slopes, trust = hub_differentials(self.model, self.hubs, p, q, distance.detach())
        change = trust * (slopes - own.detach().reshape(slopes.shape))
        return distance + (change.detach() * (x - x.detach()).reshape(slopes.shape)).sum((1, 2))

    def forward(self, p: Tensor, q: Tensor) -> Tensor:
        """`(...)` distances of points `(..., dim)` that broadcast; NaN for one that is no point."""
        if p.device.type not in ("cpu", "cuda") or not torch.is_autocast_enabled(p.device.type):
            return self._distances(p, q)
        with torch.autocast(p.device.type, enabled=False):
            return self._distances(*(x.float() if x.element_size() < 4 else x for x in (p, q)))

    def _distances(self, p: Tensor, q: Tensor) -> Tensor:
        domain = self._space.domain
        if p.shape[-1:] != (domain.dim,) or q.shape[-1:] != (domain.dim,):
            raise InputError(
                f"The points have shapes {tuple(p.shape)} and {tuple(q.shape)}, but each needs "
                f"{domain.dim} coordinates on its last axis."
            )
        ends = torch.stack(torch.broadcast_tensors(p, q), -2)
        ends = ends if ends.is_floating_point() else ends.double()
        given = ends.reshape(-1, domain.dim)
        is_finite = given.isfinite().all(1)
        x, admitted, region = self._branchless.located(
            torch.where(is_finite[:, None], given, beside(domain.centre, given))
        )
        admitted = _end(admitted & is_finite, 0) & _end(admitted & is_finite, 1)
        distance = (self._steered if self._steers(x) else self._measured)(x, region)
        if self.source is not None:
            offset = domain.difference(self.source.to(x), _end(given, 0)).abs()
            admitted = admitted & (offset <= domain.rounding(x.dtype).to(x)).all(1)
        return distance.masked_fill(~admitted, torch.nan).reshape(ends.shape[:-2])


def _end(both: Tensor, end: int) -> Tensor:
    """Of rows `(2 n, ...)` that alternate between the two ends of pairs."""
    return both.reshape(both.shape[0] // 2, 2, *both.shape[1:])[:, end]
