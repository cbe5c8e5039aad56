"""A trained distance function, and its queries."""

import copy
import functools
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from scipy.sparse import csr_matrix
from torch import Tensor, nn
from torch.nn.functional import pad

from manifold_eikonal._core import (
    MODEL_FORMAT,
    AccuracyWarning,
    InputError,
    PathLike,
    PicklesAsRecord,
    exact_derivatives,
    in_plain_mode,
    is_accelerator,
    is_tracked,
    is_under_vmap,
    kept,
    on_derivative,
    on_second_derivative,
    pairs_at_once,
    refusal,
    require_ending,
    require_float64,
    warn,
    with_gradient_of,
    without_tracking,
    write_record,
)
from manifold_eikonal.fields.accuracy import Coverage, bounds_of, tight_bounds_of
from manifold_eikonal.fields.model import (
    DistanceModel,
    DistanceModule,
    ModelGuide,
    covectors_at_ends,
    is_steered,
    model_from_record,
    model_parts,
    to_record,
)
from manifold_eikonal.fields.network import NetworkFactory, store_by_columns
from manifold_eikonal.fields.queries._fallback import LEEWAY, SolverFallback
from manifold_eikonal.fields.queries._interpolation import has_flow, interpolated
from manifold_eikonal.fields.queries._matrices import (
    empty_matrix,
    filled_matrix,
    with_steered_gradient,
)
from manifold_eikonal.fields.queries._neighbours import Measures, nearest, within
from manifold_eikonal.fields.queries._normal import normal_samples, walked_samples
from manifold_eikonal.fields.queries._sparse import Edges, bridged
from manifold_eikonal.fields.queries._trial import trial_pairs, warn_unless_alike
from manifold_eikonal.geodesics import (
    HESSIAN_SEGMENTS,
    Curves,
    Paths,
    checked_shares,
    expanded,
    has_second_derivatives,
    refined_logs,
    require_joined,
    require_tolerance,
    solve_in_chunks,
    solved_paths,
    warn_of_solver,
    warn_unconverged,
)
from manifold_eikonal.geometry import (
    ArrayLike,
    Geodesics,
    Manifold,
    Request,
    are_joined,
    common_type,
    dot,
    flat_batch,
    learned_tensors,
    one_point,
    pull_back,
    require_finite,
    require_symmetry,
    require_unchanged,
    safe_sqrt,
    seeded_generator,
    show_point,
    whole_number,
    without_gradient,
)

# The smaller matrices of a batch are quicker together, pair by pair.
_WORTH_A_MATRIX = 2048
# The solver's tolerance for pairs that training did not cover.
_UNCOVERED = 1e-4
_FEW_PAIRS = 8192
# In typical distances. A wider normal law is quicker by rejection, and sooner so in few dimensions.
_WIDEST_WALK = 0.5


class DistanceField(PicklesAsRecord):
    """The learned geodesic distance of a manifold, as `fit` and `load` return it.

    Points are `(..., dim)` tensors, arrays or lists. Results follow their dtype and device, and
    float32 is the fastest. Several threads may query one field.

    Attributes
    ----------
    manifold : Manifold
        The space that it was trained on.
    metrics : dict
        Its errors on held-out pairs, such as "relative_l2", and facts of its run.
    source : Tensor (dim,), or None
        For a single-point field, the point that every `p` must be.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
    >>> field.manifold.dim, field.metrics["steps"], field.source
    (2, 200, None)
    """

    def __init__(
        self,
        model: DistanceModel,
        source: Tensor | None,
        metrics: dict[str, Any],
        coverage: Coverage | None = None,
    ) -> None:
        self.manifold: Manifold = model.lift.manifold
        self._space = model.space
        self.source = source
        self.metrics = metrics
        self._coverage = coverage
        self._solver = self._space.solver if coverage is None else coverage.solver
        self._model = self._replica(model, torch.device("cpu"), model.log_reach.dtype)
        self._replicas: dict[tuple[torch.device, torch.dtype], DistanceModel] = {}
        self._modules: dict[tuple[torch.device, torch.dtype], DistanceModule] = {}

    def __repr__(self) -> str:
        error = self.metrics.get("relative_l2")
        return f"<DistanceField on {self.manifold!r}" + (
            ">" if error is None else f", relative L2 error {error:.1e}>"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "DistanceField":
        # The weights never change, and scikit-learn's clone would otherwise copy whole grids.
        twin = copy.copy(self)
        twin.metrics = dict(self.metrics)
        return twin

    def _replica(
        self, model: DistanceModel, device: torch.device, dtype: torch.dtype
    ) -> DistanceModel:
        shared = {id(self.manifold): self.manifold, id(self._space): self._space}
        replica = copy.deepcopy(model, shared).requires_grad_(False).eval()
        for part in filter(None, (replica.to(device).network, replica.gate)):
            part.to(dtype)
        replica.log_reach.data = replica.log_reach.data.to(dtype)
        return replica

    def _model_for(self, x: Tensor) -> DistanceModel:
        device, dtype = x.device, x.dtype

        def build() -> DistanceModel:
            require_float64(device, "Move the points to the CPU first, with .cpu().")
            replica = self._replica(self._model, device, dtype)
            store_by_columns(replica.network)
            return replica

        return kept(self._replicas, (device, dtype), build)

    def _pair(self, p: ArrayLike, q: ArrayLike, names: Sequence[str] = "pq") -> list[Tensor]:
        require_unchanged(self._space.parameters)
        domain = self._space.domain
        first = self._space.points.reachable(p, names[0])
        second = self._space.points.reachable(q, names[1])
        # A list has no precision of its own, so it takes the other argument's if that can hold it.
        if isinstance(p, list | tuple) != isinstance(q, list | tuple) and domain.suits_float32:
            dtype = second.dtype if isinstance(p, list | tuple) else first.dtype
            first, second = first.to(dtype), second.to(dtype)
        if self.source is not None:
            rounding = 1e-6 * domain.width + torch.finfo(first.dtype).eps * self.source.abs()
            offset = domain.difference(self.source.to(first), first).abs()
            if (offset > rounding.to(first)).any() or (
                first.requires_grad and torch.is_grad_enabled()
            ):
                raise InputError(
                    f"This single-point field knows only distances from {show_point(self.source)}: "
                    f"{names[0]} must be that point, and not require a gradient. Train without "
                    "source= for all pairs."
                )
        return common_type(first, second)

    @exact_derivatives
    def distance(
        self, p: ArrayLike, q: ArrayLike, refine: bool = False, *, tolerance: float | None = None
    ) -> Tensor:
        """The distance of each pair, differentiable in both ends.

        Parameters
        ----------
        p, q : array_like (..., dim)
            The ends of each pair. They broadcast.
        refine : bool
            Whether to give the length of the solver's geodesic instead: far more exact, and slower.
        tolerance : float, optional
            A relative error, such as 5e-3. Pairs whose tight `bounds` allow a larger one go to the
            solver.

        Returns
        -------
        Tensor (...)
            The distances; inf where no path joins a pair.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> field.distance([-1, 0.5], [[1, 0.5], [1, 2]]).round(decimals=1).tolist()
        [2.9, 2.1]
        """
        if refine:
            return self._paths(p, q, n_points=2, refine=True)[0].length
        if tolerance is None and (distances := self._in_one_wait(p, q)) is not None:
            return distances
        p, q = self._pair(p, q)
        return self._pairwise(p, q, tolerance)

    def _in_one_wait(self, p: ArrayLike, q: ArrayLike) -> Tensor | None:
        """A few pairs on an accelerator, by the plain module. Each check and each choice of pairs
        would be a wait, so all that is wrong or unusual shows as NaN, and then gives None."""
        space = self._space
        if not (isinstance(p, Tensor) and isinstance(q, Tensor) and is_accelerator(p.device)):
            return None
        is_usual = (p.device, p.dtype, p.shape) == (
            q.device,
            q.dtype,
            q.shape,
        ) and self.source is None
        is_usual &= p.shape[-1:] == (space.dim,) and p.dtype in (torch.float32, torch.float64)
        is_usual &= 0 < p.numel() <= _FEW_PAIRS * space.dim and not any(map(is_under_vmap, (p, q)))
        is_plain = space.branchless and not (space.parameters or space.geometry.constraints)
        if not (is_usual and is_plain and self._coverage is None and space.domain.suits_float32):
            return None
        module = kept(
            self._modules,
            (p.device, p.dtype),
            lambda: DistanceModule(self._replica(self._model, p.device, p.dtype), None).to(
                p.device
            ),
        )
        if not (distances := module(p, q)).isfinite().all():
            return None
        if not is_tracked(p, q):
            return distances
        return with_gradient_of(distances, functools.partial(self._pairwise, tolerance=None), p, q)

    def _unknown(self, x: Tensor) -> Tensor | None:
        """`(n,)`: the points `(n, dim)` that training did not cover, if there are any."""
        domain, coverage = self._space.domain, self._coverage
        signs = [
            domain.outside(x) if domain.has_extent else None,
            None if coverage is None else without_tracking(coverage.are_far, x),
            self._space.points.rare(x),
        ]
        found = [sign for sign in signs if sign is not None]
        return unknown if found and (unknown := torch.stack(found).any(0)).any() else None

    def _for_solver(self, p: Tensor, q: Tensor) -> Tensor | None:
        """`(n,)`: the pairs `(n, dim)` with such a point, if there are any."""
        ends = [self._unknown(x) for x in ((p, q) if self.source is None else (q,))]
        known = [unknown for unknown in ends if unknown is not None]
        return torch.stack(known).any(0) if known else None

    def _pairwise(self, p: Tensor, q: Tensor, tolerance: float | None) -> Tensor:
        shape, (p, q) = flat_batch(p, q)
        if (unknown := self._for_solver(p, q)) is not None:
            distances = p.new_zeros(len(p))
            distances[~unknown] = self._pairwise(p[~unknown], q[~unknown], tolerance)
            distances[unknown] = self._solved(p[unknown], q[unknown], tolerance or _UNCOVERED)
            return distances.reshape(shape)
        distances = self._learned(p, q)
        if tolerance is not None:
            pairs = torch.arange(len(p), device=p.device)
            distances = self._fallback(tolerance).checked(distances, p, q, pairs, pairs)
        return distances.reshape(shape)

    def _takes_solved_hessians(self, *points: Tensor) -> bool:
        return is_tracked(*points) and has_second_derivatives(self._space)

    def _learned(self, p: Tensor, q: Tensor) -> Tensor:
        """`(n,)`. The value and the gradient are the model's, and the Hessian is the solver's."""
        if not self._takes_solved_hessians(p, q):
            return self._guarded(self._modelled(p, q), p, q)
        wanted = is_tracked(p), is_tracked(q)

        def first_order(start: Tensor, stop: Tensor) -> tuple[Any, Any]:
            found = covectors_at_ends(self._model_for(start), start, stop, wanted)
            self._finite(found[0], start, stop)
            return found, lambda: self._solved_paths(start, stop, HESSIAN_SEGMENTS)

        distances = expanded(self._space, p, q, *without_tracking(first_order, p, q))[0]
        return without_gradient(self._space.parameters, distances, "a field's answer")

    def _modelled(self, start: Tensor, stop: Tensor) -> Tensor:
        model = self._model_for(start)
        size = model.pairs_per_call(start.device)
        if len(start) <= size:
            distances = model(start, stop)
        else:
            # In one tensor: small results kept between large temporaries fragment the heap.
            distances = start.new_empty(len(start))
            for first in range(0, len(start), size):
                rows = slice(first, first + size)
                distances[rows] = model(start[rows], stop[rows])
        return self._finite(distances, start, stop)

    def _fallback(self, tolerance: float) -> SolverFallback:
        bounds = functools.partial(self.bounds, tight=True)
        return SolverFallback(
            tolerance, bounds, functools.partial(self._solved, tolerance=tolerance)
        )

    def _solved(self, p: Tensor, q: Tensor, tolerance: float) -> Tensor:
        return self._paths(p, q, n_points=2, refine=True, tolerance=tolerance)[0].length

    def _guarded(self, distances: Tensor, *points: Tensor) -> Tensor:
        """With a warning for a second derivative that is not to be trusted, and an error for a
        gradient in the manifold's parameters."""
        if is_tracked(*points):
            distances = on_second_derivative(distances, self._warn_of_hessians, *points)
        return without_gradient(self._space.parameters, distances, "a field's answer")

    def _guarded_vectors(self, vectors: Tensor, *points: Tensor) -> Tensor:
        """The same for vectors that come from the field's gradient."""
        if is_tracked(*points) and not has_second_derivatives(self._space):
            vectors = on_derivative(vectors, self._warn_of_hessians, *points)
        return without_gradient(self._space.parameters, vectors, "a field's answer")

    def _warn_of_hessians(self) -> None:
        warn(
            "A field's own second derivatives can be wrong by their whole size, and the solver has "
            "none on a space with creases, kinks, sharp contrasts or blocked cells.",
            AccuracyWarning,
        )

    def _finite(self, distances: Tensor, p: Tensor, q: Tensor) -> Tensor:
        total = distances.sum()
        if total.isnan() or (total.isinf() and self._space.points.region(p[:1]) is None):
            for x in (p, q):
                require_finite(self._space.geometry.function(x), x, "manifold's function")
            raise InputError("The model gives distances that are not finite. Train it again.")
        return distances

    @exact_derivatives
    def cdist(self, a: ArrayLike, b: ArrayLike = None, *, tolerance: float | None = None) -> Tensor:
        """The distances of all pairs of two lists of points.

        It needs little memory beyond its result, unless a gradient is required.

        Parameters
        ----------
        a : array_like (..., n, dim)
            The points of the rows. Leading axes are a batch, as in `torch.cdist`.
        b : array_like (..., m, dim), optional
            Those of the columns. By default `a`, and the result is then exactly symmetric
            unless the manifold is `directed`.
        tolerance : float, optional
            A relative error, such as 5e-3. Pairs whose tight `bounds` allow a larger one go to the
            solver.

        Returns
        -------
        Tensor (..., n, m)
            The distances, differentiable in `a` and `b`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> field.cdist([[-1, 0.5], [1, 0.5]]).round(decimals=1).tolist()
        [[0.0, 2.9], [2.9, 0.0]]
        """
        among = b is None and not self.manifold.directed
        a, b = self._pair(a, a if b is None else b, "ab")
        a, b = torch.atleast_2d(a), torch.atleast_2d(b)
        if a.ndim == b.ndim == 2:
            return self._matrix(a, b, among, tolerance)
        try:
            shape = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        except RuntimeError:
            raise InputError(
                f"Batches of shapes {tuple(a.shape)} and {tuple(b.shape)} do not broadcast. Give "
                "(..., n, dim) and (..., m, dim) with the same leading axes."
            ) from None
        a, b = (x.expand(*shape, -1, -1).flatten(0, -3) for x in (a, b))
        if len(a) and a.shape[1] * b.shape[1] >= _WORTH_A_MATRIX:
            matrices = torch.stack(
                [self._matrix(*both, among, tolerance) for both in zip(a, b, strict=True)]
            )
        else:
            matrices = self._pairwise(a[:, :, None], b[:, None], tolerance)
            matrices = matrices.triu(1) + matrices.triu(1).mT if among else matrices
        return matrices.reshape(*shape, a.shape[1], b.shape[1])

    def _matrix(self, a: Tensor, b: Tensor, among: bool, tolerance: float | None) -> Tensor:
        rows_out, columns_out = (
            None if self.source is not None else self._unknown(a),
            self._unknown(b),
        )
        if rows_out is not None or columns_out is not None:
            known_a, known_b = (
                x.new_ones(len(x), dtype=torch.bool) if out is None else ~out
                for x, out in ((a, rows_out), (b, columns_out))
            )
            matrix = empty_matrix(a, len(b))
            both = known_a[:, None] & known_b
            matrix[both] = self._matrix(a[known_a], b[known_b], among, tolerance).flatten()
            i, j = ((~both).triu() if among else ~both).nonzero().T
            matrix[i, j] = solved = self._solved(a[i], b[j], tolerance or _UNCOVERED)
            return matrix.index_put((j, i), solved) if among else matrix
        model = self._model_for(a)
        fill = functools.partial(filled_matrix, model, among=among, checked=self._finite)
        if is_tracked(a, b) and is_steered(self._space, model.hubs):
            matrix = with_steered_gradient(model, a, b, without_tracking(fill, a, b))
        else:
            matrix = fill(a, b)
        if self._takes_solved_hessians(a, b):
            matrix = with_gradient_of(
                matrix, lambda p, q: self._pairwise(p[:, None], q, None), a, b
            )
            matrix = without_gradient(self._space.parameters, matrix, "a field's answer")
        else:
            matrix = self._guarded(matrix, a, b)
        return (
            matrix if tolerance is None else self._fallback(tolerance).matrix(matrix, a, b, among)
        )

    @exact_derivatives
    @torch.no_grad()
    def kneighbors(
        self, X: ArrayLike, k: int, queries: ArrayLike = None, *, tolerance: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """Find nearest neighbours, in memory that grows with the result.

        Without `queries`, a point is not its own neighbour.

        Parameters
        ----------
        X : array_like (n, dim)
            The points among which neighbours are found.
        k : int
            How many neighbours each query gets.
        queries : array_like (m, dim), optional
            The points whose neighbours are wanted. By default those of `X`.
        tolerance : float, optional
            A relative error, such as 5e-3. Pairs whose tight `bounds` allow a larger one go to the
            solver.

        Returns
        -------
        distances : Tensor (m, k)
            Nearest first. A neighbour that no path reaches is at inf.
        indices : Tensor (m, k)
            The neighbours' rows in `X`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> X = [[-1, 0.5], [1, 0.5], [1, 2]]
        >>> distances, indices = field.kneighbors(X, 1)
        >>> distances.round(decimals=1).tolist(), indices.tolist()
        ([[2.1], [1.4], [1.4]], [[2], [2], [1]])
        """
        asked, points = self._lists(X, queries)
        others = max(0, len(points) - (queries is None))
        if (k := whole_number(k, "k")) > others:
            raise InputError(f"k is {k}, but X holds only {others} neighbours. Ask for fewer.")
        given = None if queries is None else asked
        if tolerance is None:
            return nearest(self._measures, points, given, k)
        candidates = nearest(self._measures, points, given, min(others, k + 4 + k // 4))
        return self._fallback(tolerance).nearest(*candidates, asked, points, k)

    @property
    def _measures(self) -> Measures:
        return Measures(
            self._space.geometry,
            functools.partial(self._pairwise, tolerance=None),
            functools.partial(self._matrix, among=False, tolerance=None),
        )

    def _lists(self, X: ArrayLike, queries: ArrayLike) -> tuple[Tensor, Tensor]:
        if self.source is not None:
            raise InputError("Neighbours need all pairs: train a field without source=.")
        asked, points = self._pair(X if queries is None else queries, X, ("queries", "X"))
        if points.ndim != 2 or asked.ndim > 2:
            raise InputError(f"Neighbours are found in lists of points (n, {self.manifold.dim}).")
        return torch.atleast_2d(asked), points

    @exact_derivatives
    @torch.no_grad()
    def kneighbors_graph(
        self,
        X: ArrayLike,
        k: int,
        queries: ArrayLike = None,
        symmetric: bool = False,
        *,
        tolerance: float | None = None,
    ) -> csr_matrix:
        """Nearest neighbours, as the matrix that `metric="precomputed"` estimators take.

        Without `queries`, each row also holds its own point, at 0, as scikit-learn expects.

        Parameters
        ----------
        X : array_like (n, dim)
            The points among which neighbours are found.
        k : int
            How many neighbours each query gets.
        queries : array_like (m, dim), optional
            The points whose neighbours are wanted. By default those of `X`.
        symmetric : bool
            Whether each edge runs both ways, and the shortest edges that join separate groups are
            added, as HDBSCAN needs. It takes no `queries`.
        tolerance : float, optional
            A relative error, such as 5e-3. Pairs whose tight `bounds` allow a larger one go to the
            solver.

        Returns
        -------
        scipy.sparse.csr_matrix (m, n)
            The distances, each row sorted by them.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> X = [[-1, 0.5], [1, 0.5], [1, 2]]
        >>> field.kneighbors_graph(X, 1).toarray().round(1).tolist()
        [[0.0, 0.0, 2.1], [0.0, 0.0, 1.4], [0.0, 1.4, 0.0]]
        """
        if symmetric and queries is not None:
            raise InputError("A symmetric graph is among the points of X: leave out queries.")
        if symmetric:
            require_symmetry(self._space.geometry, "a symmetric graph")
        distances, indices = self.kneighbors(X, k, queries, tolerance=tolerance)
        own = torch.arange(len(indices), device=indices.device)[:, None]
        if queries is None:
            distances, indices = pad(distances, (1, 0)), torch.cat([own, indices], 1)
        edges = Edges.of(own, indices, distances)
        if symmetric:
            points = self._lists(X, None)[1]
            search = functools.partial(nearest, self._measures, k=1)
            edges = bridged(edges, points, search).symmetric()
        return edges.matrix((len(own), len(X)))

    @exact_derivatives
    @torch.no_grad()
    def radius_neighbors_graph(
        self,
        X: ArrayLike,
        radius: float,
        queries: ArrayLike = None,
        *,
        tolerance: float | None = None,
    ) -> csr_matrix:
        """All distances up to a radius, as the matrix that DBSCAN and its like take.

        Without `queries` it is as symmetric as the manifold, and each row holds its own point, at
        0.

        Parameters
        ----------
        X : array_like (n, dim)
            The points among which neighbours are found.
        radius : float
            The greatest distance to keep.
        queries : array_like (m, dim), optional
            The points whose neighbours are wanted. By default those of `X`.
        tolerance : float, optional
            A relative error, such as 5e-3. Pairs whose tight `bounds` allow a larger one go to the
            solver.

        Returns
        -------
        scipy.sparse.csr_matrix (m, n)
            The distances, each row sorted by them.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> X = [[-1, 0.5], [1, 0.5], [1, 2]]
        >>> field.radius_neighbors_graph(X, 2.5).toarray().round(1).tolist()
        [[0.0, 0.0, 2.1], [0.0, 0.0, 1.4], [2.1, 1.4, 0.0]]
        """
        if not isinstance(radius, Real) or not float(radius) >= 0:
            raise InputError(f"radius must be a number of at least 0, not {radius!r}.")
        asked, points = self._lists(X, queries)
        given = None if queries is None else asked
        reach = float(radius) * (1 if tolerance is None else LEEWAY)
        edges = within(self._measures, points, given, reach)
        if tolerance is not None:
            edges = self._fallback(tolerance).within(edges, asked, points, float(radius))
        is_symmetric = given is None and not self.manifold.directed
        return (edges.symmetric() if is_symmetric else edges).matrix((len(asked), len(points)))

    @exact_derivatives
    @torch.no_grad()
    def bounds(self, p: ArrayLike, q: ArrayLike, *, tight: bool = False) -> tuple[Tensor, Tensor]:
        """A lower and an upper value for the true distance of each pair.

        They are measured, not guaranteed: `metrics["bounds_coverage"]` is the share of held-out
        pairs whose true distance lay between them.

        Parameters
        ----------
        p, q : array_like (..., dim)
            The ends of each pair. They broadcast.
        tight : bool
            On a field with hubs, whether to give bounds that are several times narrower, and miss
            one pair in 100.

        Returns
        -------
        lower, upper : Tensor (...)
            On both sides of the field's own distance. They have no gradient.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> [round(float(bound), 1) for bound in field.bounds([-1, 0.5], [1, 2])]
        [2.1, 2.1]
        """
        shape, (p, q) = flat_batch(*self._pair(p, q))
        lower, upper = self._bounds(p, q, tight)
        return lower.reshape(shape), upper.reshape(shape)

    def _bounds(self, p: Tensor, q: Tensor, tight: bool) -> tuple[Tensor, Tensor]:
        model, unknown = self._model_for(p), self._for_solver(p, q)
        if unknown is not None:
            given, (p, q) = (p[unknown], q[unknown]), map(self._space.points.project, (p, q))
        size = model.pairs_per_call(p.device)
        chunks = zip(p.split(size), q.split(size), strict=True)
        if tight and model.error_estimator is not None:
            parts = [tight_bounds_of(model, a, b) for a, b in chunks]
        else:
            parts = [bounds_of(model, a, b, self.metrics) for a, b in chunks]
        lower, upper = (self._finite(torch.cat(side), p, q) for side in zip(*parts, strict=True))
        if unknown is not None:
            solved = self._solved(*given, _UNCOVERED)
            lower[unknown], upper[unknown] = solved * (1 - _UNCOVERED), solved * (1 + _UNCOVERED)
        return lower, upper

    @exact_derivatives
    def geodesic(
        self, p: ArrayLike, q: ArrayLike, n_points: int = 65, refine: bool = True
    ) -> Paths:
        """The shortest path of each pair.

        Parameters
        ----------
        p, q : array_like (..., dim)
            The ends of each pair. They broadcast.
        n_points : int
            How many points each path is given as, ends included.
        refine : bool
            Whether the solver shortens each path. Otherwise it follows the field's flow, and has
            converged if its length is within 3% of the field's distance. Among obstacles, with
            `inside`, and on level sets, meshes and clouds, paths are always the solver's.

        Returns
        -------
        Paths
            Their `points` `(..., n_points, dim)`, `length` `(...)` and flags.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> top = field.geodesic([-1, 0.5], [1, 0.5], n_points=3).points[1]
        >>> round(float(top[1]), 2)  # a half circle
        1.12
        """
        return self._paths(p, q, n_points, refine)[0]

    def _guide(self, like: Tensor) -> ModelGuide:
        return ModelGuide(self._model_for(like.new_empty(0, dtype=torch.float32)))

    def _request(self, p: Tensor, q: Tensor, refine: bool = True) -> Request:
        """The field guides the solver, unless it has not learned some of the pairs `(n, dim)`."""
        if self._for_solver(p, q) is not None:
            return Request()
        return Request(care="careful" if refine else "flow", guide=self._guide(p))

    def _solved_paths(
        self, p: Tensor, q: Tensor, segments: int, for_points: bool = False
    ) -> Geodesics:
        request = self._request(p, q)._replace(segments=segments, for_points=for_points)
        return solved_paths(self._space, p, q, self._solver, request)

    def _states(self, refine: bool, p: Tensor, q: Tensor, shares: Tensor) -> Tensor:
        """`(n, 2, dim)`: the plain points and velocities at `shares` `(n,)`."""
        space, unknown = self._space, self._for_solver(p, q)

        def solved(rows: Tensor) -> Tensor:
            def solve(segments: int, for_points: bool) -> Geodesics:
                paths = self._solved_paths(p[rows], q[rows], segments, for_points)
                warn_of_solver(space, paths.converged)
                return paths

            return Curves(space, p[rows], q[rows], solve).plain_states(shares[rows, None])[:, 0]

        is_flowing = has_flow(space) and not refine and space.closed_forms.log is None
        flowing = torch.full_like(shares, is_flowing, dtype=torch.bool)
        flowing = flowing if unknown is None else flowing & ~unknown
        return interpolated(space, self._guide(p), (p, q), shares, flowing, solved)

    @exact_derivatives
    def interpolate(
        self, p: ArrayLike, q: ArrayLike, t: ArrayLike, refine: bool = False
    ) -> tuple[Tensor, Tensor]:
        """A point and a velocity on each pair's shortest path, as flow matching needs.

        It follows the field's flow from the nearer end, checks each point by two distances, and
        takes more steps for those that miss. Paths are solved among obstacles, on meshes and
        clouds, and where the flow fails. A closed form is used where there is one.

        Parameters
        ----------
        p, q : array_like (..., dim)
            The ends of each pair, which a path must join. They broadcast.
        t : float or array_like (...)
            The share of each path, from 0 to 1. It broadcasts with the pairs.
        refine : bool
            Whether to solve every path: far more exact, and slower.

        Returns
        -------
        x, v : Tensor (..., dim)
            The point, and dx/dt, whose length is d(p, q). On a smooth space, their gradients in
            `p` and `q` are the solved path's, which is solved only when one is asked for.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> x, v = field.interpolate([-1, 0.5], [1, 0.5], 0.5)
        >>> round(float(x[1]), 1), round(float(v[0]), 1)  # the top of a half circle
        (1.1, 3.2)
        """
        (p, q), space = self._pair(p, q), self._space
        shape, (p, q, shares) = flat_batch(p, q, checked_shares(t).to(p)[..., None])
        shares = shares[:, :1]
        require_joined(space, p, q, are_joined(space.points, p, q))
        states = without_tracking(functools.partial(self._states, refine), p, q, shares[:, 0])
        states = torch.stack([space.domain.wrap(states[:, 0]), states[:, 1]], 1)
        solve = without_tracking(lambda *ends: functools.partial(self._solved_paths, *ends), p, q)
        x, v = Curves(space, p, q, solve).following(states[:, None], shares)[:, 0].unbind(1)
        if is_tracked(shares):
            x = x + v.detach() * (shares - shares.detach())
            v = on_derivative(v, refusal("v has no derivative in t. Detach one of them."), shares)
        return x.reshape(*shape, space.dim), v.reshape(*shape, space.dim)

    @exact_derivatives
    @torch.no_grad()
    def sample_normal(
        self, mean: ArrayLike, sigma: float, n: int, seed: int | None = None
    ) -> Tensor:
        """Draw from the Riemannian normal law, of density exp(-d² / 2σ²) by volume.

        Points are drawn by rejection, or for a narrow law on a smooth space each by its own
        Metropolis walk. They lie within the bounds.

        Parameters
        ----------
        mean : array_like (dim,)
            The point that d is measured from.
        sigma : float
            The law's width, as a distance.
        n : int
            How many.
        seed : int, optional
            The same seed gives the same points. By default they are fresh, from torch's generator.

        Returns
        -------
        Tensor (n, dim)
            Float64 points on the CPU.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> x = field.sample_normal([0, 1], 0.1, 1000, seed=0)
        >>> round(float(field.distance([0, 1], x).square().mean()), 2)  # about 2 σ²
        0.02
        """
        space, count = self._space, whole_number(n, "n", most=10**8 // self._space.dim)
        require_symmetry(space.geometry, "a volume")
        if not isinstance(sigma, Real) or not 0 < float(sigma) < torch.inf:
            raise InputError(f"sigma must be a positive number, not {sigma!r}.")
        centre = one_point(space.points, mean, "mean").to("cpu", torch.float64)
        return self._normal(centre, float(sigma), count, seeded_generator(seed))

    def _normal(self, mean: Tensor, sigma: float, count: int, generator: torch.Generator) -> Tensor:
        # Around data, most draws from the whole space would each take a solved path.
        widest = _WIDEST_WALK if self._space.dim > 3 else _WIDEST_WALK / 3
        is_local = self._coverage is not None and sigma < widest * self._model.scale
        draw = walked_samples if is_local and self._space.body is None else normal_samples
        return draw(
            self._space, functools.partial(self.distance, mean), mean, sigma, count, generator
        )

    def _paths(
        self,
        p: ArrayLike,
        q: ArrayLike,
        n_points: int,
        refine: bool,
        tolerance: float | None = None,
    ) -> tuple[Paths, Tensor]:
        p, q = self._pair(p, q)
        start, stop = flat_batch(p, q)[1]
        request = self._request(start, stop, refine)
        request = request._replace(tolerance=tolerance, for_gradients=is_tracked(p, q))
        learned = self._space.parameters if learned_tensors(self._space.parameters) else None
        paths, logs = solve_in_chunks(
            self._space, p, q, n_points, self._solver, request, parameters=learned
        )
        if refine:
            warn_of_solver(self._space, paths.converged)
        else:
            warn_unconverged(paths.converged, "See .converged, or give refine=True.")
        return paths, logs

    def _joined_pairs(self, p: ArrayLike, q: ArrayLike) -> tuple[torch.Size, list[Tensor]]:
        shape, (p, q) = flat_batch(*self._pair(p, q))
        require_joined(self._space, p, q, are_joined(self._space.points, p, q))
        return shape, [p, q]

    def _gradient(
        self, p: Tensor, q: Tensor, at_start: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For `(n, dim)` points: d, the onward gradient `(n, dim)` at one end, and its norm."""
        model, size, x = self._model_for(q), pairs_at_once(q.device), p if at_start else q
        is_solved = self._takes_solved_hessians(p, q) or self._for_solver(p, q) is not None
        if is_solved or is_tracked(p, q):
            measure = functools.partial(self._pairwise, tolerance=None) if is_solved else model
            parts = [
                pull_back(functools.partial(measure, q=stop), start)
                if at_start
                else pull_back(functools.partial(measure, start), stop)
                for start, stop in zip(p.split(size), q.split(size), strict=True)
            ]
            distance, covector = map(torch.cat, zip(*parts, strict=True))
            covector = -covector if at_start else covector
        else:
            distance, covectors = covectors_at_ends(model, p, q, (at_start, not at_start))
            covector = covectors[:, 1 - at_start]
        vector = torch.cat(
            [*map(self._space.geometry.raise_index, x.split(size), covector.split(size))]
        )
        return distance, require_finite(vector, x, "gradient"), safe_sqrt(dot(vector, covector))

    @exact_derivatives
    def flow(self, p: ArrayLike, q: ArrayLike) -> Tensor:
        """The gradient of d(p, ·) at `q`.

        Parameters
        ----------
        p, q : array_like (..., dim)
            The ends of each pair, which a path must join. They broadcast.

        Returns
        -------
        Tensor (..., dim)
            A nearly unit vector at `q` that points away from `p`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> round(float(field.flow([1, 0.5], [1, 2])[1]), 1)  # straight up
        2.0
        """
        shape, (p, q) = self._joined_pairs(p, q)
        return self._guarded_vectors(self._gradient(p, q)[1], p, q).reshape(
            *shape, self.manifold.dim
        )

    @exact_derivatives
    def log(
        self, p: ArrayLike, q: ArrayLike, refine: bool = False, *, tolerance: float | None = None
    ) -> Tensor:
        """The logarithmic map, which `exp` undoes.

        With `refine`, from a single-point field, and on a crease of the field (where the gradient
        is no guide), it comes from the solver's path.

        Parameters
        ----------
        p, q : array_like (..., dim)
            The ends of each pair, which a path must join. They broadcast.
        refine : bool
            Whether to take it from the solver, so exactly that `exp` of it arrives, as the
            function `log` does.
        tolerance : float, optional
            The share of the distance by which `exp` may miss. Giving it implies `refine`.

        Returns
        -------
        Tensor (..., dim)
            The vector at `p`, of length d(p, q), whose geodesic ends at `q`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> round(float(field.log([1, 0.5], [1, 2])[1]), 1)  # log(4) / 2
        0.7
        """
        shape, (p, q) = self._joined_pairs(p, q)
        require_tolerance(tolerance)
        if not refine and tolerance is None:
            return self._logs(p, q).reshape(*shape, self.manifold.dim)
        logs = refined_logs(
            self._space, p, q, lambda count: self._paths(p, q, count, True), tolerance
        )
        return logs.reshape(*shape, self.manifold.dim)

    def _logs(self, p: Tensor, q: Tensor) -> Tensor:
        logs, unsure = torch.zeros_like(p), p.new_ones(len(p), dtype=torch.bool)
        if self.source is None:
            distance, vector, norm = self._gradient(p, q, at_start=True)
            logs = vector * (distance / norm.masked_fill(norm == 0, 1))[:, None]
            logs = self._guarded_vectors(logs, p, q)
            if is_tracked(p, q):
                step = self._space.geometry.tangent(p, self._space.domain.difference(p, q))
                logs = torch.where(distance[:, None] == 0, step - step.detach(), logs)
            unsure = ((norm - 1).abs() > 0.5) & (distance > 0)
        if unsure.any():
            lowered = self._paths(p[unsure], q[unsure], n_points=2, refine=True)[1]
            logs[unsure] = self._space.geometry.raise_index(p[unsure], lowered)
        return logs

    @exact_derivatives
    def module(self) -> nn.Module:
        """The distance as a torch module of plain operations, with no branch on values.

        It runs under `vmap`, `torch.export` and ONNX Runtime, and moves with `.to`. As it cannot
        raise, it gives NaN for coordinates that are no point of the manifold. Formulas, functions,
        level sets and grids have one; meshes, maps, clouds and `SPD` do not.

        Returns
        -------
        torch.nn.Module
            A frozen copy, called as `module(p, q)` on tensors `(..., dim)` that broadcast. It
            needs about 30 kB for each pair.

        Examples
        --------
        >>> import torch
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> p, q = torch.tensor([[[-1, 0.5], [1, 0.5]], [[1, 2], [1, 2]]], dtype=torch.float64)
        >>> torch.vmap(field.module())(p, q).round(decimals=1).tolist()
        [2.1, 1.4]
        """
        require_unchanged(self._space.parameters)
        return in_plain_mode(self._checked_module)

    def _trial_pairs(self) -> tuple[Tensor, Tensor]:
        p, q = trial_pairs(self._space, (self._coverage or self._space.points).draw, self.source)
        if (unknown := self._for_solver(p, q)) is None or unknown.all():
            return p, q
        # The solver answers those, so each gives way to a pair that the model does.
        rows = torch.arange(len(p)).masked_fill(unknown, int(unknown.int().argmin()))
        return p[rows], q[rows]

    def _checked_module(self) -> nn.Module:
        model = self._replica(self._model, torch.device("cpu"), self._model.log_reach.dtype)
        module = DistanceModule(model, self.source).eval()
        p, q = self._trial_pairs()
        # Both precisions, which also builds all that is lazy before anyone traces the module.
        module(p.float(), q.float())
        warn_unless_alike(module(p, q), self._pairwise(p, q, None), "The module")
        return module

    @exact_derivatives
    def save(self, path: PathLike) -> None:
        """Write the model file, which `load` opens.

        Parameters
        ----------
        path : str or path
            The file. An existing one is replaced only once the new one is whole.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
        >>> field.save("model.pt")
        >>> me.load("model.pt").manifold.name
        'Hyperbolic'
        """
        require_unchanged(self._space.parameters)
        require_ending(path, (".pt", ".pth", ".ckpt", ".pkl"))
        write_record(path, MODEL_FORMAT, self._record())

    def _record(self) -> dict[str, Any]:
        return to_record(*_contents_of(self))


def _insides(field: DistanceField) -> tuple[DistanceModel, Coverage | None]:
    return field._model, field._coverage  # noqa: SLF001 (the one way in for this file's functions)


def _contents_of(
    field: DistanceField,
) -> tuple[DistanceModel, Tensor | None, dict[str, Any], dict[str, Tensor] | None]:
    model, coverage = _insides(field)
    return model, field.source, field.metrics, None if coverage is None else coverage.cover


def parts_of_field(field: DistanceField) -> dict[str, Any]:
    require_unchanged(_insides(field)[0].space.parameters)
    return model_parts(*_contents_of(field))


def field_from_parts(
    record: dict[str, Any], manifold: Manifold, network: NetworkFactory | None
) -> DistanceField:
    model = model_from_record(record, manifold, network)
    source, cover = record["source"], record["cover"]
    return DistanceField(
        model,
        None if source is None else model.space.points.checked(source, "source"),
        dict(record["metrics"]),
        None if cover is None else Coverage(model.space, **cover),
    )


def model_of(field: DistanceField, like: Tensor) -> DistanceModel:
    """The field's frozen model, in the precision and on the device of `like`."""
    require_unchanged(_insides(field)[0].space.parameters)
    return field._model_for(like)  # noqa: SLF001 (the one way in for other packages)


def trial_pairs_of(field: DistanceField) -> tuple[Tensor, Tensor]:
    return field._trial_pairs()  # noqa: SLF001 (as above)


def uncovered(field: DistanceField, x: Tensor) -> Tensor | None:
    """`(n,)`: the points `(n, dim)` that training did not cover, if there are any."""
    return field._unknown(x)  # noqa: SLF001 (as above)


def are_covered(field: DistanceField, x: Tensor) -> Tensor:
    """`(n,)`: which points `(n, dim)` it has learned. Each other would take a solved path."""
    unknown = uncovered(field, x)
    return torch.ones_like(x[:, 0], dtype=torch.bool) if unknown is None else ~unknown
