"""An estimator's points, under a learned, a closed-form or a solved distance."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.fields import (
    DistanceField,
    Encoded,
    ProductField,
    are_covered,
    model_of,
    uncovered,
)
from manifold_eikonal.geometry import (
    ArrayLike,
    Domain,
    Manifold,
    are_joined,
    as_tensor,
    dot,
    first_point,
    require_symmetry,
    show_point,
    space_of,
)
from manifold_eikonal.graphs import Sources
from manifold_eikonal.statistics._solved import SolvedDistances

CHUNK = 4096
_SHORTER_STEPS = (0.2, 0.5)
_FEW_POINTS = 32
# For each direction, whether each of its ways leads from the centre.
_WAYS = {"from": (True,), "to": (False,), "both": (True, False)}
Measure = Callable[[Tensor, Tensor], Tensor]


class Dataset:
    """Float64 `points` `(n, dim)` under the distance of a field, a manifold or a function.

    A field's network runs in the precision `network`. On a directed manifold, distances are
    "to" the centres, "from" them, or the mean of "both".
    """

    def __init__(
        self,
        distance: Any,
        X: ArrayLike,
        network: torch.dtype = torch.float64,
        direction: str = "from",
    ) -> None:
        self.field = distance if isinstance(distance, DistanceField) else None
        manifold = manifold_of(distance)
        self.space = None if manifold is None else space_of(manifold)
        if direction not in _WAYS:
            raise InputError(f'direction must be "to", "from" or "both", not {direction!r}.')
        is_directed = manifold is not None and manifold.directed
        self._ways = _WAYS[direction if is_directed else "from"]
        points = as_tensor(X, "X").detach()
        if points.ndim != 2 or len(points) == 0:
            raise InputError(
                f"X must hold at least one point, as (n, dim); got shape {tuple(points.shape)}."
            )
        self._reach = _reach(points)
        self.uses_extent = self.space is not None and self.space.domain.has_extent
        self.domain = _around(points, self._reach) if self.space is None else self.space.domain
        self.points = self.checked(points, "X")
        self._measure: Measure = distance
        self.solved: SolvedDistances | None = None
        self._has_model = self.field is not None and not isinstance(self.field, ProductField)
        if self.field is not None:
            if self.field.source is not None:
                raise InputError("Statistics need all pairs: train a field without source=.")
            self._measure = self.field.distance
            self._is_covered = uncovered(self.field, self.points) is None
            self.use_precision(network)
        elif manifold is not None and self.space is not None:
            if self.space.exact_distance is None:
                self.solved = SolvedDistances(self.space, self.points)
            self._measure = self.solved or self.space.exact_distance or distance
        elif not callable(distance):
            raise InputError("field must be a DistanceField, a manifold or a function d(p, q).")
        self.chunks = range(-(-len(self.points) // CHUNK))

    def use_precision(self, network: torch.dtype) -> None:
        if self.solved is not None:
            self.solved.forget()
        if self.field is not None and self._has_model:
            # Encoding each point once leaves only the head to run in every iteration.
            self._model = model_of(self.field, self.points[:0].to(network))
            self._encoded = [self._model.encode(chunk) for chunk in self.points.split(CHUNK)]

    def _has_codes_for(self, centres: Tensor) -> bool:
        """Whether the field's model can answer by itself. What it does not cover is solved."""
        if self.field is None or not (self._has_model and self._is_covered):
            return False
        return uncovered(self.field, centres.detach()) is None

    def lacks(self, centres: Tensor) -> Tensor:
        """`(k,)`: the centres that a field leaves to the solver."""
        if self.field is None:
            return torch.zeros_like(centres[:, 0], dtype=torch.bool)
        return ~are_covered(self.field, centres)

    def usable_starts(self, starts: Tensor) -> Tensor:
        """With the nearest point in place of any that no path reaches, or a field lacks."""
        if self.space is None:
            return starts
        lost = ~are_joined(self.space.points, starts, self.points[:1]) | self.lacks(starts)
        return starts.index_put(
            (lost,), self.points[torch.cdist(starts[lost], self.points).argmin(1)]
        )

    def skip_rare_close_pairs(self, clusters: int) -> None:
        if self._has_model:
            self._model = self._model.without_rare_close_pairs(self.points, clusters)

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        check = self.domain.points if self.space is None else self.space.points.reachable
        return self.project(check(values, name).detach().double())

    def require_distance(self, x: Tensor) -> None:
        """A bare function is tried off the data, at points `(n, dim)`, as centres will be."""
        if self.space is not None:
            return
        try:
            itself, usual = (
                self._measure(x, x),
                self._measure(*torch.broadcast_tensors(x[:1], self.points[:CHUNK])),
            )
            holds = bool((itself.abs() <= 1e-3 * usual.max() + 1e-6).all())
        except (RuntimeError, ValueError):
            holds = False
        if not holds:
            raise InputError(
                "The function is no distance between the points of X, where centres lie: it fails "
                "there, or is not 0 from a point to itself. If they lie on a curved set, pass that "
                "manifold or its field, such as Sphere(), Rotations() or one by from_constraint."
            )

    def require_symmetry(self, purpose: str) -> None:
        if self.space is not None:
            require_symmetry(self.space.geometry, purpose)

    def require_joined(self, others: Tensor | None = None, name: str = "X") -> None:
        """Statistics of points that no path joins do not exist."""
        x = self.points if others is None else others
        if (
            self.space is not None
            and not (joined := are_joined(self.space.points, x, self.points[:1])).all()
        ):
            raise InputError(
                f"{first_point(x, ~joined, name)} and X[0] = {show_point(self.points[0])} lie in "
                "separate regions, with no path between them. Fit each region's points alone: "
                "field.distance(X[0], X).isfinite() picks one."
            )

    def project(self, x: Tensor) -> Tensor:
        if self.space is None:
            return self.domain.clamp(x)
        return self.space.points.settled(x) if self.uses_extent else self.space.points.project(x)

    def moved_within_cover(self, centres: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """As `moved`, and the shares `(k,)` of the steps that were taken: 1, or less for a step
        that leaves a field's cover while a part of it does not."""
        ends, shares = self.moved(centres, steps), torch.ones_like(centres[:, 0])
        is_out = self.lacks(ends)
        for share in _SHORTER_STEPS if is_out.any() else ():
            nearer = self.moved(centres, share * steps)
            stays = is_out & ~self.lacks(nearer)
            ends, shares[stays] = torch.where(stays[:, None], nearer, ends), share
        return ends, shares

    def moved(self, centres: Tensor, steps: Tensor) -> Tensor:
        exp = None if self.space is None else self.space.closed_forms.exp
        if exp is None or self.space is None:
            return self.project(centres + steps)
        # A step of NaN is one that the geodesic cannot take.
        ends = exp(centres, self.space.geometry.tangent(centres, steps))
        return self.project(torch.where(ends.isfinite(), ends, centres))

    def rows(self, chunk: int) -> slice:
        return slice(chunk * CHUNK, (chunk + 1) * CHUNK)

    def _averaged(self, measure: Callable[..., Tensor], centres: Any, points: Any) -> Tensor:
        found = [measure(*(centres, points)[:: 1 if outward else -1]) for outward in self._ways]
        return found[0] if len(found) == 1 else (found[0] + found[1]) / 2

    def _all_pairs(self, centres: Encoded, points: Encoded) -> Tensor:
        def measure(a: Encoded, b: Encoded) -> Tensor:
            return self._model.all_pairs(a, b) if a is centres else self._model.all_pairs(a, b).T

        return self._averaged(measure, centres, points)

    def to_own(
        self, centres: Tensor, owner: Tensor, chunk: int, chosen: Tensor | None = None
    ) -> Tensor:
        """Distances from a chunk's points, or its `chosen` ones, to `centres[owner]`."""
        index = slice(None) if chosen is None else chosen
        if self.solved is not None:
            rows = torch.arange(len(self.points), device=owner.device)[self.rows(chunk)][index]
            ways = [self.solved.remembering(centres, owner, rows, way) for way in self._ways]
            return torch.stack(ways).mean(0)
        if not self._has_codes_for(centres):
            return self._averaged(
                self._measure, centres[owner], self.points[self.rows(chunk)][index]
            )
        sources = self._model.encode(centres).take(owner)
        return self._averaged(
            self._model.between, sources, self._encoded[chunk].take(index)
        ).double()

    def to_all(self, centres: Tensor, chunk: int) -> Tensor:
        """`(centres, points of the chunk)` distances."""
        if self.solved is not None:
            own = torch.arange(len(self.points[self.rows(chunk)]), device=centres.device)
            owner = torch.arange(len(centres), device=centres.device).repeat_interleave(len(own))
            return self.to_own(centres, owner, chunk, own.repeat(len(centres))).view(-1, len(own))
        if not self._has_codes_for(centres):
            pairs = torch.broadcast_tensors(centres[:, None], self.points[self.rows(chunk)])
            distances = self._measure(*pairs)
            if not isinstance(distances, Tensor) or distances.shape != pairs[0].shape[:2]:
                raise InputError(
                    "The distance function must map two tensors (..., dim) to a tensor (...)."
                )
            return distances if self._ways == (True,) else self._averaged(self._measure, *pairs)
        sources = self._model.encode(centres)
        groups = [sources.take(slice(k, k + 16)) for k in range(0, len(centres), 16)]
        return torch.cat([self._all_pairs(some, self._encoded[chunk]) for some in groups]).double()

    def matrix(self, centres: Tensor) -> Tensor:
        """`(n, centres)` distances."""
        return torch.cat([self.to_all(centres, chunk).T for chunk in self.chunks])

    def nearest(self, centres: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's distance to its nearest centre, and which that is."""
        distances = self.points.new_empty(len(self.points))
        labels = self.points.new_empty(len(self.points), dtype=torch.long)
        for chunk in self.chunks:
            distances[self.rows(chunk)], labels[self.rows(chunk)] = self.to_all(centres, chunk).min(
                0
            )
        if not distances.isfinite().all():
            raise InputError("The distance is NaN or infinite for some points of X.")
        return distances, labels

    def metric(self, x: Tensor) -> Tensor:
        """`(n, dim, dim)`. For a bare function, from squared distances over small steps."""
        if self.space is not None:
            return self.space.geometry.regular_metric(x)
        size = 1e-7 * self._reach.to(x)
        steps, base = torch.diag(size), x[:, None, None].expand(-1, x.shape[1], x.shape[1], -1)
        sums, differences = (
            self._measure(base, base + steps[:, None] + s * steps).square() for s in (1, -1)
        )
        metric = (sums - differences.nan_to_num()) / 4 / size / size[:, None]
        usable = torch.linalg.cholesky_ex(metric)[1] == 0
        return torch.where(usable[:, None, None], metric, torch.diag(torch.ones_like(size)))

    def log(self, base: Tensor, metric: Tensor) -> Tensor:
        """`(n, dim)` vectors at `base` `(dim,)`, where the metric is `metric`, to the points."""
        if self.field is not None:
            return self.field.log(base, self.points)
        if self.space is not None and (log := self.space.closed_forms.log) is not None:
            return log(base, self.points)
        with torch.enable_grad():
            at = base.expand_as(self.points).clone().requires_grad_()
            distance = self._measure(at, self.points)
            covector, distance = torch.autograd.grad(distance.sum(), at)[0], distance.detach()
        covector = covector.nan_to_num(0, 0, 0)
        if self.space is not None:
            covector = self.space.geometry.tangent(base, covector)
        vector = covector @ torch.linalg.inv(metric)
        return -vector * (distance / dot(vector, covector).sqrt()).nan_to_num(0, 0, 0)[:, None]

    def rough_matrix(self, centres: Tensor) -> Tensor:
        """As `matrix`, by the space's graph if it has one, and else for some of the points."""
        assert self.space is not None and self.solved is not None
        graph, x = self.space.graph, self.points.cpu().numpy()
        if graph is None or self.space.geometry.directed or len(x) <= _FEW_POINTS:
            some = self.points[:: 1 + (len(x) - 1) // _FEW_POINTS]
            found = self._averaged(self.solved, centres, some[:, None])
            return found.repeat_interleave(1 + (len(x) - 1) // _FEW_POINTS, 0)[: len(x)]
        sources = (
            Sources(centre[None], np.zeros(1), np.inf, False) for centre in centres.cpu().numpy()
        )
        return self.points.new_tensor(
            np.stack([graph.nearest(own, x).distance for own in sources], 1)
        )

    def weights(self, sample_weight: ArrayLike) -> Tensor:
        return checked_weights(sample_weight, self.points[:, 0])


def checked_weights(sample_weight: ArrayLike, like: Tensor) -> Tensor:
    """A weight for each entry of `like` `(n,)`; by default 1."""
    if sample_weight is None:
        return torch.ones_like(like)
    weights = as_tensor(sample_weight, "sample_weight").detach().to(like)
    if weights.shape != like.shape:
        raise InputError(
            f"sample_weight has shape {tuple(weights.shape)}; it needs {tuple(like.shape)}."
        )
    if not (weights.isfinite().all() and (weights >= 0).all() and weights.sum() > 0):
        raise InputError("sample_weight must be finite, not negative, and not all zero.")
    return weights


def manifold_of(distance: Any) -> Manifold | None:
    if isinstance(distance, DistanceField):
        return distance.manifold
    owner = getattr(distance, "__self__", distance)
    if isinstance(owner, DistanceField):
        raise InputError("Pass the field itself, not one of its methods.")
    return owner if isinstance(owner, Manifold) else None


def _reach(points: Tensor) -> Tensor:
    """`(dim,)`: a length along each axis that is ample for the points."""
    low, high = points.double().nan_to_num(0, 0, 0).aminmax(dim=0)
    return 20 * (high - low) + 2e-3 * (high - low).max() + 2e-6 * high.abs() + 2e-9


def _around(points: Tensor, reach: Tensor) -> Domain:
    """A box that stops no centre, for a function that comes with no bounds."""
    first, margin = points[0].double().nan_to_num(0, 0, 0), 1e3 * reach.max()
    return Domain(torch.stack([first - margin, first + margin], -1), most=len(first))


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()
