"""The ways in which users give a manifold by functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, kl_divergence

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import ArrayLike, Manifold, second_order
from manifold_eikonal.spaces.charts._formula import is_list
from manifold_eikonal.spaces.charts._making import own_manifold

# A torch function, a formula, or several.
Given = Callable[..., Any] | str | Sequence[Any]


def _code(function: Any) -> Callable[..., Any]:
    if not callable(function):
        raise InputError(f"Expected a torch function or module, not {type(function).__name__}.")
    return function


def from_immersion(
    f: Callable[..., Any],
    bounds: ArrayLike,
    periodic: Sequence[str | int] | None = None,
    *,
    extent: ArrayLike = None,
    inside: Given | None = None,
    trainable: bool = False,
) -> Manifold:
    """Make the manifold that a function, such as a decoder, traces out.

    A box that goes round it more than once is refused.

    Parameters
    ----------
    f : callable
        A torch function or module `(n, dim) -> (n, ambient)`. Further axes of its result are
        flattened. By default a module is copied, frozen and put in evaluation mode.
    bounds : array_like (dim, 2), or dict
        The low and the high end of each axis. A dict names the coordinates, as in
        `{"r": [0, 1], "angle": [0, "2*pi"]}`.
    periodic : sequence of int or str
        The axes that wrap round, by number or by name. Their bounds must span one period. By
        default those whose two ends the immersion joins.
    extent : array_like (dim, 2) or dict, optional
        A larger box for paths, if they may leave `bounds`.
    inside : callable or str or sequence of str, optional
        For a space that is only a part of its box: a torch function `(n, dim) -> (n,)` or `(n, m)`
        that is positive there, or formulas such as `"x^2 + y^2 < 1"`.
    trainable : bool
        Whether to use a module itself, in place of a frozen copy. The manifold then follows its
        weights, and the lengths of `shortest_path` are differentiable in them.

    Returns
    -------
    Manifold
        A model file does not hold the function, so `load` needs the manifold again.

    Examples
    --------
    >>> import torch
    >>> import manifold_eikonal as me
    >>> def cylinder(x):
    ...     return torch.stack([x[..., 0].cos(), x[..., 0].sin(), x[..., 1]], -1)
    >>> tube = me.from_immersion(cylinder, [[0, 2 * torch.pi], [0, 1]], periodic=[0])
    >>> tube.immerse([0, 0.5]).tolist()
    [1.0, 0.0, 0.5]
    """
    return own_manifold(
        bounds, periodic, extent, immersion=_code(f), inside=inside, trainable=trainable
    )


def from_metric(
    g: Callable[..., Any],
    bounds: ArrayLike,
    periodic: Sequence[str | int] | None = None,
    *,
    extent: ArrayLike = None,
    inside: Given | None = None,
    trainable: bool = False,
) -> Manifold:
    """Make the manifold that has a given metric.

    Parameters
    ----------
    g : callable
        A torch function or module `(n, dim) -> (n, dim, dim)`, whose matrices are symmetric and
        positive definite. It may return their diagonals `(n, dim)` instead, or the factors `(n,)`
        of the identity. By default a module is copied, frozen and put in evaluation mode.
    bounds : array_like (dim, 2), or dict
        The low and the high end of each axis. A dict names the coordinates, as in
        `{"r": [0, 1], "angle": [0, "2*pi"]}`.
    periodic : sequence of int or str
        The axes that wrap round, by number or by name. Their bounds must span one period.
    extent : array_like (dim, 2) or dict, optional
        A larger box for paths, if they may leave `bounds`.
    inside : callable or str or sequence of str, optional
        For a space that is only a part of its box: a torch function `(n, dim) -> (n,)` or `(n, m)`
        that is positive there, or formulas such as `"x^2 + y^2 < 1"`.
    trainable : bool
        Whether to use a module itself, in place of a frozen copy. The manifold then follows its
        weights, and the lengths of `shortest_path` are differentiable in them.

    Returns
    -------
    Manifold
        A model file does not hold the function, so `load` needs the manifold again.

    Examples
    --------
    >>> import torch
    >>> import manifold_eikonal as me
    >>> stretched = me.from_metric(lambda x: torch.diag_embed(x.square()), [[1, 3], [1, 3]])
    >>> float(stretched.norm([2, 1], [1, 0]))
    2.0
    """
    return own_manifold(
        bounds, periodic, extent, metric=_code(g), inside=inside, trainable=trainable
    )


@dataclass
class _Fisher:
    family: Callable[[Tensor], Distribution]

    def __call__(self, x: Tensor) -> Tensor:
        here = self.family(x)
        if not isinstance(here, Distribution):
            raise InputError(
                f"The family returned {type(here).__name__}. It must return one of "
                "torch.distributions, with a law for each point."
            )

        def divergence(y: Tensor) -> Tensor:
            try:
                return kl_divergence(here, self.family(y)).reshape(len(x), -1)
            except NotImplementedError:
                raise InputError(
                    f"torch has no KL divergence for {type(here).__name__}. Add one with "
                    "torch.distributions.kl.register_kl, or give the metric to from_metric."
                ) from None

        hessian = second_order(lambda y: divergence(y).sum(1, True), x, torch.ones_like(x[:, :1]))[
            1
        ]
        return (hessian + hessian.mT) / 2


def from_fisher(
    family: Callable[..., Any],
    bounds: ArrayLike,
    periodic: Sequence[str | int] | None = None,
    *,
    extent: ArrayLike = None,
    inside: Given | None = None,
) -> Manifold:
    """Make the manifold of a family of probability laws, with the Fisher–Rao metric.

    The metric is the Hessian of the Kullback–Leibler divergence.

    Parameters
    ----------
    family : callable
        From parameters `(n, dim)` to one of `torch.distributions` with a law for each. Any further
        batch axes are independent parts of one law.
    bounds : array_like (dim, 2), or dict
        The low and the high end of each parameter. A dict names them.
    periodic : sequence of int or str
        The axes that wrap round, by number or by name. Their bounds must span one period.
    extent : array_like (dim, 2) or dict, optional
        A larger box for paths, if they may leave `bounds`.
    inside : callable or str or sequence of str, optional
        For a family that is only a part of its box, as for `from_metric`.

    Returns
    -------
    Manifold
        A model file does not hold the function, so `load` needs the manifold again.

    Examples
    --------
    >>> import torch
    >>> import manifold_eikonal as me
    >>> def normal(x):
    ...     return torch.distributions.Normal(x[..., 0], x[..., 1])
    >>> me.from_fisher(normal, [[-1, 1], [0.5, 2]]).metric([0, 1]).round(decimals=6).abs().tolist()
    [[1.0, 0.0], [0.0, 2.0]]
    """
    return own_manifold(bounds, periodic, extent, metric=_Fisher(_code(family)), inside=inside)


def from_formula(
    immersion: Sequence[Any] | None = None,
    bounds: Mapping[str, ArrayLike] | None = None,
    periodic: Sequence[str | int] | None = None,
    *,
    metric: str | Sequence[Any] | None = None,
    extent: Mapping[str, ArrayLike] | None = None,
    inside: Given | None = None,
) -> Manifold:
    """Make a manifold from formulas, for either an immersion or a metric.

    A formula may use the variables, numbers, `pi`, `e`, `+ - * / ^` and the usual functions, such
    as `sin`, `exp` and `sqrt`. It is parsed, never run as code.

    Parameters
    ----------
    immersion : sequence of str, optional
        A formula for each coordinate of the surrounding space; at least `dim` of them.
    bounds : dict
        `[low, high]` for each variable, as numbers or formulas. The keys name the coordinates, in
        order.
    periodic : sequence of str or int
        The variables that wrap round, by name or by axis number. By default those whose two ends
        an immersion joins.
    metric : str or sequence, optional
        In place of an immersion: `dim` rows of `dim` formulas, those of a diagonal, or one for a
        factor of the identity.
    extent : dict, optional
        A larger box for paths, if they may leave `bounds`, in the same form.
    inside : str or sequence of str or callable, optional
        For a space that is only a part of its box: inequalities such as `"x^2 + y^2 < 1"`, or
        formulas or a torch function that are positive there.

    Returns
    -------
    Manifold
        A model file holds its formulas.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> trough = me.from_formula(["x", "y", "x^2"], {"x": [-1, 1], "y": [0, "2*pi"]})
    >>> trough.metric([1, 0]).tolist()
    [[5.0, 0.0], [0.0, 1.0]]
    """
    entries: Any = metric if immersion is None else immersion
    entries = [metric] if isinstance(metric, str) else entries
    if (immersion is None) == (metric is None) or not is_list(entries) or not entries:
        raise InputError(
            'Give either an immersion, as a list such as ["x", "y", "sin(x)*y"], or a metric, '
            'as rows such as [["1/y^2", 0], [0, "1/y^2"]]. For an equation, use from_constraint.'
        )
    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError('bounds must name each variable, as in {"x": [-3, 3], "y": [-3, 3]}.')
    role = "metric" if metric is not None or any(map(is_list, entries)) else "immersion"
    return own_manifold(bounds, periodic, extent, inside=inside, **{role: entries})


def from_constraint(
    c: Given,
    bounds: ArrayLike,
    metric: Given | None = None,
    *,
    periodic: Sequence[str | int] | None = None,
    extent: ArrayLike = None,
    inside: Given | None = None,
    trainable: bool = False,
) -> Manifold:
    """Make the manifold on which equations hold: a level set, such as an implicit surface.

    Its points keep the `dim` coordinates of the space around it, and one that is a little off it
    is projected. It may have several parts, which are inf apart. A set that is empty or singular
    is refused.

    Parameters
    ----------
    c : callable or str or sequence of str
        A torch function `(n, dim) -> (n,)` or `(n, k)` that is 0 on the set, or formulas such as
        `"x^2 + y^2 + z^2 = 1"`. Equations may repeat each other.
    bounds : array_like (dim, 2), or dict
        A box around the set; what lies beyond is cut off. A dict names the coordinates, which
        are otherwise x, y and z, or x0, x1, ... if there are more.
    metric : callable or sequence of sequences of str, optional
        A metric `(n, dim) -> (n, dim, dim)` of the space around, or its rows as formulas. It need
        be positive only along the set. By default the Euclidean one.
    periodic : sequence of int or str
        The axes that wrap round, as joint angles do.
    extent : array_like (dim, 2) or dict, optional
        A larger box for paths, if they may leave `bounds`.
    inside : callable or str or sequence of str, optional
        For a space that is only a part of its box: a torch function `(n, dim) -> (n,)` or `(n, m)`
        that is positive there, or formulas such as `"x^2 + y^2 < 1"`.
    trainable : bool
        Whether to use a module itself, in place of a frozen copy. The manifold then follows its
        weights, and the lengths of `shortest_path` are differentiable in them.

    Returns
    -------
    Manifold
        A model file holds formulas. For Python functions, `load` needs the manifold again.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> circle = me.from_constraint("x^2 + y^2 = 4", [[-3, 3], [-3, 3]])
    >>> round(float(me.shortest_path(circle, [2, 0], [0, 2]).length), 5)
    3.14159
    """
    if c is None:
        raise InputError('Give the constraint, as a function or a formula such as "x^2 + y^2 = 1".')
    return own_manifold(
        bounds, periodic, extent, constraint=c, metric=metric, inside=inside, trainable=trainable
    )


def from_finsler(
    cost: Callable[..., Any] | str,
    bounds: ArrayLike,
    periodic: Sequence[str | int] | None = None,
    *,
    extent: ArrayLike = None,
    trainable: bool = False,
) -> Manifold:
    """Make the manifold whose steps have a given cost, which may depend on their direction.

    The cost must be positive, scale with the velocity, and be convex in it. One that is not is
    refused, with a place at which it fails.

    Parameters
    ----------
    cost : callable or str
        A torch function or module of points and velocities, `(n, dim), (n, dim) -> (n,)`. Or a
        formula, in which the velocity along `x` is `dx` or `vx`.
    bounds : array_like (dim, 2), or dict
        The low and the high end of each axis. A dict names the coordinates, which are otherwise x,
        y and z, or x0, x1, ... if there are more.
    periodic : sequence of int or str
        The axes that wrap round, by number or by name. Their bounds must span one period.
    extent : array_like (dim, 2) or dict, optional
        A larger box for paths, if they may leave `bounds`.
    trainable : bool
        Whether to use a module itself, in place of a frozen copy. The manifold then follows its
        weights, and the lengths of `shortest_path` are differentiable in them.

    Returns
    -------
    Manifold
        It is `directed`. A model file holds a formula; for Python, `load` needs the manifold again.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> river = me.from_finsler("abs(dx) - dx / 2", {"x": [0, 4]})
    >>> me.shortest_path(river, [[0], [4]], [[4], [0]]).length.round(decimals=5).tolist()
    [2.0, 6.0]
    """
    if cost is None or bounds is None:
        raise InputError(
            'Give a cost and its bounds, such as "sqrt(dx^2 + dy^2) + 0.5*dx" and {"x": [0, 1], '
            '"y": [0, 1]}.'
        )
    return own_manifold(bounds, periodic, extent, cost=cost, trainable=trainable)
