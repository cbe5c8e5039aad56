"""The geometry of a part of a box."""

import torch
from torch import Tensor

from manifold_eikonal._core import built_once, exact_derivatives, is_under_vmap, without_tracking
from manifold_eikonal.geometry import (
    Connection,
    Constraints,
    Domain,
    LevelSetConnection,
    PointFunction,
    Sampler,
    SmoothGeometry,
    check_metric,
    check_seams,
    dot,
    find_kink,
    identity_matrix,
    pull_back,
    require_finite,
    restricted_metric,
    solve_small,
    usual_stretch,
)
from manifold_eikonal.spaces.charts.implicit._sampling import (
    FEW_SEEDS,
    SetSampler,
    tangent_dimension,
)

# In widths of the box. Nearer to its boundary, a metric may well be infinite.
CLEARANCE = 1e-2
_FEW_COORDINATES = 9


class ConstrainedGeometry(SmoothGeometry):
    """With neither an immersion nor a metric, lengths are those of the coordinates.

    `draw` gives points in the bounds, and `draw_for_paths` in the extent.
    """

    constraints: Constraints

    def __init__(
        self,
        constraints: Constraints,
        immersion: PointFunction | None = None,
        metric: PointFunction | None = None,
        dimension: int | None = None,
        draw: Sampler | None = None,
    ) -> None:
        domain = constraints.domain
        if immersion is None and metric is None:
            # A periodic axis has no immersion in its own coordinate.
            immersion, metric = None if domain.periodic else torch.clone, identity_matrix
        super().__init__(domain, immersion, metric)
        self.constraints, self._dimension = constraints, dimension
        self.draw = self.draw_for_paths = draw or SetSampler(constraints, domain)
        if draw is None and not torch.equal(domain.extent, domain.bounds):
            box = torch.where(domain.wraps[:, None], domain.bounds, domain.extent)
            self.draw_for_paths = SetSampler(constraints, Domain(box, domain.periodic))

    @built_once
    def _fails_outside(self) -> bool:
        if self.constraints.inside is None:
            return False
        x = self.domain.spread(1024)
        return not bool(self.function(x[~self.constraints.is_inside(x)]).isfinite().all())

    def _held(self, x: Tensor) -> Tensor:
        """A chord's middle can lie just outside, where the function need not hold."""
        if torch.compiler.is_compiling() or is_under_vmap(x) or not self._fails_outside:
            return x
        return x + without_tracking(lambda at: (self.constraints.project(at) - at).nan_to_num(), x)

    def compact_metric(self, x: Tensor) -> Tensor:
        return super().compact_metric(self._held(x) if self.is_subdomain else x)

    def samples(self, count: int, seed: int = 0) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        is_wide = self.dim > _FEW_COORDINATES and count <= FEW_SEEDS
        if is_wide and isinstance(self.draw, SetSampler) and len(x := self.draw.few_seeds) >= 64:
            # Checks need no even sample, which takes seconds here.
            return x[torch.randperm(max(count, len(x)), generator=generator)[:count] % len(x)]
        return self.draw(count, generator)

    @built_once
    def intrinsic_dim(self) -> int:
        if self.is_subdomain:
            return self.dim
        return self._dimension or tangent_dimension(self.constraints, self.samples(256))

    @built_once
    def stretch(self) -> Tensor:
        """`(dim,)`: the usual length of a unit of each coordinate."""
        x = self.draw(256, torch.Generator().manual_seed(0))
        return usual_stretch(self.metric(x))

    def is_clear(self, x: Tensor, clearance: float = CLEARANCE) -> Tensor:
        """`(...)`: which points are well inside the boundary."""
        return (self.constraints.boundary(x).gaps > clearance * self.constraints.unit).all(-1)

    @exact_derivatives
    def check(self) -> None:
        x = self.samples(max(256, 16384 // self.dim**2))
        what = "immersion" if self.has_immersion else "metric"
        require_finite(self.function(x), x, what)
        check_metric(self.tangent_metric, x)
        check_seams(self.function, self.domain, x[:16], what)
        check_seams(self.constraints.values, self.domain, x[:16], "constraint")

    @built_once
    def kink(self) -> Tensor | None:
        start, towards = self.samples(64, 1).chunk(2)
        lines = torch.lerp(start, towards, torch.linspace(0, 0.3, 17).to(start)[:, None, None])
        start, stop = lines[[0, -1]][:, self.is_clear(lines).all(0)]
        return find_kink(self.function, start[:16], stop[:16]) if len(start) else None

    def tangent_metric(self, x: Tensor) -> Tensor:
        if self.is_subdomain or self.given_metric is identity_matrix:
            return self.metric(x)
        return restricted_metric(self.metric(x), self.constraints.projector(x))

    def regular_metric(self, x: Tensor) -> Tensor:
        return super().regular_metric(x) if self.is_subdomain else self.tangent_metric(x)

    def raise_index(self, x: Tensor, covectors: Tensor) -> Tensor:
        if self.is_subdomain:
            return super().raise_index(x, covectors)
        projector = self.constraints.projector(x)
        along = dot(projector, covectors[..., None, :])
        if self.given_metric is identity_matrix:
            return along
        return solve_small(restricted_metric(self.metric(x), projector), along)

    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        return self.raise_index(x, pull_back(function, x)[1])

    def connection(self, purpose: str) -> Connection:
        if self.is_subdomain:
            return super().connection(purpose)
        return LevelSetConnection(self.metric, self.constraints)
