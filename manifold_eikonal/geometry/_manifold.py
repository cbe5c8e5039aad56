"""A Riemannian manifold as users see it: a space whose methods check their input."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any, ParamSpec, Self, TypeVar

import torch
from torch import Tensor

from manifold_eikonal._core import (
    InputError,
    PicklesAsRecord,
    exact_derivatives,
    in_plain_mode,
)
from manifold_eikonal.geometry._algebra import safe_sqrt
from manifold_eikonal.geometry._arguments import (
    ArrayLike,
    abridged,
    common_type,
    flat_batch,
    whole_number,
)
from manifold_eikonal.geometry._axes import Axes, stated_unit
from manifold_eikonal.geometry._checks import require_finite
from manifold_eikonal.geometry._derivatives import PointFunction
from manifold_eikonal.geometry._domain import show_box
from manifold_eikonal.geometry._parameters import fixed_inputs
from manifold_eikonal.geometry._space import (
    Space,
    connection_of,
    evaluated,
    require_symmetry,
    smooth_connection,
)
from manifold_eikonal.geometry._volume import volume_samples

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound="Manifold")


def seeded_generator(seed: int | None) -> torch.Generator:
    """With no seed, one that torch's own generator seeds."""
    fresh = torch.randint(2**62, (), device="cpu") if seed is None else seed
    return torch.Generator().manual_seed(int(fresh))


def default_names(dim: int) -> tuple[str, ...]:
    return tuple("xyz"[:dim]) if dim <= 3 else tuple(f"x{k}" for k in range(dim))


class Manifold(PicklesAsRecord):
    """A Riemannian manifold: its points, and the metric that gives lengths.

    Make one with a built-in class, such as `Peaks`, or with a `from_*` function. Points are
    `(..., dim)` coordinates, as tensors, arrays or lists. Results are tensors that follow their
    dtype and device; lists become float64.

    Attributes
    ----------
    name : str
        What kind of manifold it is.
    dim : int
        How many coordinates a point has. A level set's own dimension is among its `facts`.
    coordinate_names : tuple of str
        Their names, as in tables and pictures.
    periodic : tuple of int
        The axes that wrap round.
    has_immersion : bool
        Whether `immerse` places it in a Euclidean space.
    has_exact_distance : bool
        Whether `exact_distance` has a closed form for it.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> torus = me.Torus()
    >>> torus.dim, torus.periodic, torus.has_immersion
    (2, (0, 1), True)
    """

    def __init__(
        self, name: str, space: Space, check: bool = True, names: Sequence[str] | None = None
    ) -> None:
        self.name = name
        self.dim = space.dim
        self.periodic = space.domain.periodic
        self.has_immersion = space.geometry.has_immersion
        self.has_exact_distance = space.exact_distance is not None
        self._space = space
        self.coordinate_names = names = tuple(names or default_names(self.dim))
        space.domain.axes = Axes(
            [names, [f"x{k}" for k in range(self.dim)], *space.nodes.coordinate_aliases],
            space.facts.get("coordinate_units") or list(map(stated_unit, names)),
        )
        if check:
            space.geometry.check()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        spaces = [factor.space for factor in self._space.factors] or [self._space]
        if not any((own.code or {}).get("trainable") for own in spaces):
            # The space never changes, and its graph takes seconds to build.
            return self.__copy__()
        # The copy of a model that holds this manifold must follow its own copy of the module.
        make, arguments, state = self.__reduce__()
        twin: Self = make(*copy.deepcopy(arguments, memo))
        vars(twin).update(state)
        return twin

    def __repr__(self) -> str:
        axes = [
            f"{name} in {show_box(side[None])}" + " (periodic)" * (axis in self.periodic)
            for axis, (name, side) in enumerate(
                zip(self.coordinate_names, self.bounds, strict=False)
            )
        ]
        geometry = self._space.geometry
        within = "" if geometry.intrinsic_dim == self.dim else f" in {self.dim} coordinates"
        is_cut = geometry.constraints is not None and geometry.constraints.inside is not None
        where = ", ".join(abridged(axes)) + ", where inside > 0" * is_cut
        return f"<{self.name}: {geometry.intrinsic_dim}-dimensional{within}, on {where}>"

    @property
    def directed(self) -> bool:
        """Whether the way from p to q may cost more or less than the way back.

        Returns
        -------
        bool
            True for a wind, for walking and for any `from_finsler`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.Peaks().directed
        False
        """
        return self._space.geometry.directed

    def reversed(self) -> "Manifold":
        """The manifold whose distance from p to q is this one's from q to p.

        So `distance_map(manifold.reversed(), sources)` gives the cost of reaching the sources.

        Returns
        -------
        Manifold
            This one itself, unless it is `directed`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> river = me.from_finsler("abs(dx) - dx / 2", {"x": [0, 1]})
        >>> [float(m.norm([0], [1])) for m in (river, river.reversed())]
        [0.5, 1.5]
        """
        make = space_of(self).reversed
        return self if make is None else with_space(self, in_plain_mode(make))

    @property
    def bounds(self) -> Tensor:
        """The box in which points lie.

        Returns
        -------
        Tensor (dim, 2)
            The low and the high end of each axis.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.Hyperbolic(2).bounds.tolist()
        [[-1.0, 1.0], [0.5, 3.0]]
        """
        return self._space.domain.bounds.clone()

    @property
    def extent(self) -> Tensor:
        """The box in which paths lie, which contains `bounds`.

        Returns
        -------
        Tensor (dim, 2)
            The low and the high end of each axis.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.Hyperbolic(2).extent.tolist()
        [[-3.0, 3.0], [0.125, 5.0]]
        """
        return self._space.domain.extent.clone()

    @property
    def facts(self) -> dict[str, Any]:
        """What was understood of a grid, a map, a mesh or a cloud, for people to check.

        Returns
        -------
        dict
            Plain values by name. It is empty for a chart.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.from_occupancy([[0, 0], [0, 1]]).facts["blocked"]
        0.25
        """
        return dict(self._space.facts)

    def sample(self, n: int, seed: int | None = None, *, measure: str = "coordinates") -> Tensor:
        """Draw random points.

        Parameters
        ----------
        n : int
            How many.
        seed : int, optional
            The same seed gives the same points. By default they are fresh, from torch's generator.
        measure : {"coordinates", "volume"}
            What they are even in: the chart, or the area of a mesh or a level set; or else the
            volume that the metric gives.

        Returns
        -------
        Tensor (n, dim)
            Float64 points on the CPU.

        Examples
        --------
        >>> import torch
        >>> import manifold_eikonal as me
        >>> me.Peaks().sample(5, seed=1).shape
        torch.Size([5, 2])
        """
        count = whole_number(n, "n", least=0, most=10**9 // self.dim)
        space, generator = space_of(self), seeded_generator(seed)
        if measure == "coordinates":
            return space.points.draw(count, generator)
        if measure != "volume":
            raise InputError(f'measure must be "coordinates" or "volume", not {measure!r}.')
        require_symmetry(space.geometry, "a volume")
        return in_plain_mode(lambda: volume_samples(space, count, generator))

    @exact_derivatives
    def project(self, x: ArrayLike) -> Tensor:
        """Bring any coordinates back onto the manifold, as after an optimiser's step.

        Periodic axes wrap, a step over a pole comes down its other side, and walls clamp. Points
        off a level set, a mesh or a cloud, and points in an obstacle or not `inside`, move to a
        point of it nearby.

        Parameters
        ----------
        x : array_like (..., dim)
            Finite coordinates.

        Returns
        -------
        Tensor (..., dim)
            Points of the manifold, differentiable in `x`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.Peaks().project([4, 1]).tolist()
        [3.0, 1.0]
        """
        space = space_of(self)
        given = space.domain.coordinates(x, "x")
        return space.domain.wrap(evaluated(space, lambda: space.points.project(given), "project"))

    def tangent(self, x: ArrayLike, v: ArrayLike) -> Tensor:
        """Take off the part of vectors that leads off the manifold. On a chart there is none.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.
        v : array_like (..., dim)
            Any vectors at those points.

        Returns
        -------
        Tensor (..., dim)
            Their orthogonal projections on the tangent spaces.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.Sphere(2).tangent([0, 0, 1], [1, 2, 3]).round(decimals=6).tolist()
        [1.0, 2.0, 0.0]
        """
        geometry, vectors = space_of(self).geometry, self._space.domain.vectors(v, "v")

        def along(at: Tensor) -> Tensor:
            shape, both = flat_batch(at, vectors)
            return geometry.tangent(*both).reshape(*shape, self.dim)

        return self._evaluate(along, x, "tangent space")

    def immerse(self, x: ArrayLike) -> Tensor:
        """Map points into the surrounding Euclidean space, if the manifold `has_immersion`.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (..., ambient)
            Their places there.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.Torus(2, 1).immerse([0, 0]).tolist()
        [3.0, 0.0, 0.0]
        """
        if not self.has_immersion:
            raise InputError(f"{self.name} is given by its metric and has no immersion.")
        return self._evaluate(space_of(self).geometry.immerse, x, "immersion")

    def exact_distance(self, p: ArrayLike, q: ArrayLike) -> Tensor:
        """The closed-form distance, if the manifold `has_exact_distance`. Training never uses it.

        Parameters
        ----------
        p, q : array_like (..., dim)
            The ends of each pair. They broadcast.

        Returns
        -------
        Tensor (...)
            The distances.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> round(float(me.Hyperbolic(2).exact_distance([0, 1], [0, 2])), 4)  # log 2
        0.6931
        """
        if self._space.exact_distance is None:
            raise InputError(f"{self.name} has no closed-form distance. Use fit or shortest_path.")
        checked = self._space.points.reachable
        return self._space.exact_distance(*common_type(checked(p, "p"), checked(q, "q")))

    def metric(self, x: ArrayLike) -> Tensor:
        """The metric gᵢⱼ. Across a level set it is the identity.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (..., dim, dim)
            A symmetric, positive definite matrix at each point.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.Hyperbolic(2).metric([0, 2]).tolist()
        [[0.25, 0.0], [0.0, 0.25]]
        """
        require_symmetry(self._space.geometry, "a metric")
        return self._evaluate(space_of(self).geometry.tangent_metric, x, "metric")

    def inverse_metric(self, x: ArrayLike) -> Tensor:
        """The inverse metric gⁱʲ.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (..., dim, dim)
            The inverse of `metric` at each point.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.Hyperbolic(2).inverse_metric([0, 2]).diagonal().tolist()
        [4.0, 4.0]
        """
        require_symmetry(self._space.geometry, "a metric")
        metric = space_of(self).geometry.tangent_metric
        return self._evaluate(lambda at: torch.linalg.inv_ex(metric(at))[0], x, "inverse metric")

    def inner(self, x: ArrayLike, v: ArrayLike, w: ArrayLike) -> Tensor:
        """The inner product gᵢⱼ vⁱ wʲ of tangent vectors.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.
        v, w : array_like (..., dim)
            Vectors at those points.

        Returns
        -------
        Tensor (...)
            The products.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> float(me.Hyperbolic(2).inner([0, 2], [1, 0], [2, 5]))
        0.5
        """
        vector = self._space.domain.vectors
        g, first, second = common_type(self.metric(x), vector(v, "v"), vector(w, "w"))
        return (first[..., :, None] * g * second[..., None, :]).sum((-1, -2))

    def norm(self, x: ArrayLike, v: ArrayLike) -> Tensor:
        """The length of tangent vectors, or on a `directed` manifold their cost.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.
        v : array_like (..., dim)
            Vectors at those points.

        Returns
        -------
        Tensor (...)
            The lengths.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> float(me.Hyperbolic(2).norm([0, 2], [3, 4]))
        2.5
        """
        if not self.directed:
            return safe_sqrt(self.inner(x, v, v))
        geometry, steps = space_of(self).geometry, self._space.domain.vectors(v, "v")

        def cost(at: Tensor) -> Tensor:
            return safe_sqrt(
                geometry.squared_cost(*torch.broadcast_tensors(*common_type(at, steps)))
            )

        return self._evaluate(cost, x, "cost")

    def volume_element(self, x: ArrayLike) -> Tensor:
        """The volume of a unit of the chart, √det g.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (...)
            The volume at each point.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> round(float(me.Hyperbolic(2).volume_element([0, 2])), 6)
        0.25
        """
        geometry = space_of(self).geometry
        require_symmetry(geometry, "a volume")
        return self._evaluate(lambda at: geometry.log_volume(at).exp(), x, "metric")

    def christoffel(self, x: ArrayLike) -> Tensor:
        """The Christoffel symbols of the second kind. A mesh or a cloud has none.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (..., dim, dim, dim)
            `[..., k, i, j]` is Γᵏᵢⱼ.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> float(me.Hyperbolic(2).christoffel([0, 2])[1, 0, 0])
        0.5
        """
        symbols = connection_of(space_of(self).geometry, "Christoffel symbols").christoffel
        return self._evaluate(symbols, x, "connection")

    def riemann(self, x: ArrayLike) -> Tensor:
        """The Riemann curvature tensor, of a smooth manifold.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (..., dim, dim, dim, dim)
            `[..., l, i, j, k]` is Rˡᵢⱼₖ.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> round(float(me.Hyperbolic(2).riemann([0, 1])[0, 1, 0, 1]), 6)
        -1.0
        """
        connection = smooth_connection(space_of(self).geometry, "curvature")
        return self._evaluate(connection.riemann, x, "curvature")

    def ricci(self, x: ArrayLike) -> Tensor:
        """The Ricci tensor Rᵢⱼ = Rᵐᵢₘⱼ, of a smooth manifold.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (..., dim, dim)
            The tensor at each point.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.Hyperbolic(2).ricci([0, 1]).diagonal().round(decimals=6).tolist()
        [-1.0, -1.0]
        """
        connection = smooth_connection(space_of(self).geometry, "curvature")
        return self._evaluate(connection.ricci, x, "curvature")

    def ricci_scalar(self, x: ArrayLike) -> Tensor:
        """The scalar curvature gⁱʲ Rᵢⱼ, of a smooth manifold.

        Parameters
        ----------
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (...)
            It is n(n - 1) on the unit n-sphere.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> round(float(me.Hypersphere(3).ricci_scalar([1, 1, 1])), 6)
        6.0
        """
        return (self.inverse_metric(x) * self.ricci(x)).sum((-1, -2))

    def gradient(self, function: PointFunction, x: ArrayLike) -> Tensor:
        """The gradient gⁱʲ ∂ⱼf of a function.

        Parameters
        ----------
        function : callable
            A torch function `(..., dim) -> (...)` that treats each point alone.
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (..., dim)
            A tangent vector at each point.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.Hyperbolic(2).gradient(lambda x: x[..., 1], [0, 2]).tolist()
        [0.0, 4.0]
        """
        return self._evaluate(partial(space_of(self).geometry.gradient, function), x, "gradient")

    def divergence(self, vector_field: PointFunction, x: ArrayLike) -> Tensor:
        """The divergence ∂ᵢXⁱ + Xⁱ ∂ᵢ log √det g of a vector field.

        Parameters
        ----------
        vector_field : callable
            A torch function `(..., dim) -> (..., dim)` that treats each point alone.
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (...)
            The divergence at each point.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> float(me.Euclidean(3).divergence(lambda x: 2 * x, [1, 0, 0]))
        6.0
        """
        connection = space_of(self).geometry.connection("Christoffel symbols")
        return self._evaluate(partial(connection.divergence, vector_field), x, "divergence")

    def laplace_beltrami(self, function: PointFunction, x: ArrayLike) -> Tensor:
        """The Laplace–Beltrami operator: the divergence of a function's gradient.

        Parameters
        ----------
        function : callable
            A torch function `(..., dim) -> (...)` that treats each point alone.
        x : array_like (..., dim)
            Points.

        Returns
        -------
        Tensor (...)
            Its value at each point.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> float(me.Euclidean(2).laplace_beltrami(lambda x: x.square().sum(-1), [1, 2]))
        4.0
        """
        return self.divergence(partial(space_of(self).geometry.gradient, function), x)

    @exact_derivatives
    def _evaluate(self, function: PointFunction, x: ArrayLike, what: str) -> Tensor:
        def value() -> Tensor:
            points = self._space.points.evaluable(x, "x")
            return require_finite(function(points), points, what)

        return evaluated(self._space, value, f"the {what}")


class UnbuiltManifold(Manifold):
    """Becomes the manifold that `build` makes, on first use. It is too large for a distance map,
    and `map_refusal` says so at once."""

    def __init__(self, build: Callable[[], Manifold], map_refusal: str) -> None:
        self._build, self.map_refusal = build, map_refusal

    def __getattr__(self, name: str) -> Any:
        built = in_plain_mode(vars(self)["_build"])
        self.__dict__, self.__class__ = vars(built), type(built)
        return getattr(self, name)


def require_mappable(manifold: object) -> None:
    if isinstance(manifold, UnbuiltManifold):
        raise InputError(manifold.map_refusal)


def space_of(manifold: object) -> Space:
    """The space behind what a user passed as a manifold, made anew if its parameters changed."""
    if not isinstance(manifold, Manifold):
        raise InputError(
            f"Expected a manifold, like Peaks() or field.manifold, not {type(manifold).__name__}."
        )
    space = manifold._space  # noqa: SLF001 (the one way in, so that users see no such attribute)
    if space.remade is not None and space.parameters and space.parameters.have_changed():
        space = manifold._space = in_plain_mode(space.remade)  # noqa: SLF001 (as above)
    return space


def with_space(manifold: Made, space: Space) -> Made:
    """A twin of the manifold on another space of the same box."""
    twin = copy.copy(manifold)
    vars(twin).update(_space=space, periodic=space.domain.periodic)
    space.domain.axes = space_of(manifold).domain.axes
    return twin


def copies_its_input(make: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """For a constructor: a gradient in a tensor that it does not follow is refused, not dropped."""

    @wraps(make)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        manifold, fixed = (
            make(*args, **kwargs),
            fixed_inputs(make.__name__, *args, *kwargs.values()),
        )
        if fixed is None or space_of(manifold).parameters is not None:
            return manifold
        return with_space(manifold, replace(space_of(manifold), parameters=fixed))

    return wrapper
