"""Manifolds from a user's torch function or module."""

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from manifold_eikonal._core import InputError, exact_derivatives, kept
from manifold_eikonal.geometry import ArrayLike, Domain, Manifold, PointFunction, Space, jacobian
from manifold_eikonal.spaces.charts._chart import chart_space


class _FollowPoints(TorchFunctionMode):
    """Give every tensor in a function the points' dtype and device, and detach its parameters.

    A function that closes over float32 weights can then run in float64 without being changed.
    """

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        self._dtype, self._device = points.dtype, points.device

    def _cast(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._cast, value))
        if not isinstance(value, Tensor):
            return value
        if isinstance(value, nn.Parameter):
            value = value.detach()
        return value.to(self._device, self._dtype if value.is_floating_point() else value.dtype)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: self._cast(value) for name, value in (kwargs or {}).items()}
        return self._cast(func(*self._cast(args), **named))


class _Scripted:
    """A module with TorchScript in it, which `_FollowPoints` cannot see into: it is copied for
    each dtype and device instead."""

    def __init__(self, module: nn.Module) -> None:
        self.original = module
        self._copies: dict[tuple[torch.device, torch.dtype], nn.Module] = {}

    def __call__(self, x: Tensor) -> Any:
        key = (x.device, x.dtype)
        module = kept(self._copies, key, lambda: _frozen(self.original).to(*key))
        # Its fused kernels have no second derivatives.
        with torch.jit.optimized_execution(False):
            return module(x)


def _frozen(function: Any) -> Any:
    """A copy of a module, or of a module's method, in evaluation mode and with fixed weights."""
    with torch.no_grad():
        function = copy.deepcopy(function)
    for weight in getattr(function, "__self__", function).eval().parameters():
        weight.requires_grad_(False)
    return function


class _UserFunction:
    """Calls a function on a flat batch `(n, dim)`, and gives back the batch's own shape."""

    def __init__(self, function: Callable[..., Any], is_metric: bool) -> None:
        if not callable(function):
            raise InputError(f"Expected a torch function or module, not {type(function).__name__}.")
        if isinstance(getattr(function, "__self__", function), nn.Module):
            function = _frozen(function)
        if isinstance(function, nn.Module) and any(
            isinstance(part, torch.jit.ScriptModule) for part in function.modules()
        ):
            function = _Scripted(function)
        self._function, self._is_metric = function, is_metric

    @property
    def given(self) -> Callable[..., Any]:
        return self._function.original if isinstance(self._function, _Scripted) else self._function

    def __call__(self, x: Tensor) -> Tensor:
        dim = x.shape[-1]
        flat = x.reshape(-1, dim)
        with nullcontext() if isinstance(self._function, _Scripted) else _FollowPoints(x):
            value = self._function(flat)
        if not isinstance(value, Tensor):
            raise InputError(
                f"The function returned {type(value).__name__}; it must return a tensor."
            )
        value = value.to(x)
        if self._is_metric:
            if value.shape not in ((dim, dim), (len(flat), dim, dim)):
                raise self._wrong_shape(flat, value, f"({len(flat)}, {dim}, {dim})")
            return value.expand(len(flat), dim, dim).reshape(*x.shape, dim)
        if value.ndim < 2 or len(value) != len(flat) or value.shape[1:].numel() < dim:
            raise self._wrong_shape(flat, value, f"({len(flat)}, ambient) with ambient >= {dim}")
        return value.reshape(*x.shape[:-1], value.shape[1:].numel())

    @staticmethod
    def _wrong_shape(x: Tensor, value: Tensor, wanted: str) -> InputError:
        return InputError(
            f"For points of shape {tuple(x.shape)} the function returned {tuple(value.shape)}, "
            f"not {wanted}. Read coordinates as x[..., k] and stack results on the last axis."
        )


def _adopt(function: Callable[..., Any], domain: Domain, is_metric: bool) -> PointFunction:
    adopted = _UserFunction(function, is_metric)
    x = domain.spread(domain.dim + 9)
    try:
        together, apart = adopted(x), adopted(x[:-3])
        jacobian(adopted, x)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The function fails on points of shape {tuple(x.shape)}: {error}\nIt must take a "
            "batch of points, and use only torch operations so that it can be differentiated."
        ) from error
    size = float(together.nan_to_num(0, 0, 0).abs().max())
    if not torch.allclose(together[:-3], apart, rtol=1e-5, atol=1e-5 * size, equal_nan=True):
        raise InputError(
            "The function is random, or mixes the points of a batch. If it uses dropout or batch "
            "normalisation, call .eval() on the module first."
        )
    return adopted


@exact_derivatives
def from_immersion(
    f: Callable[..., Any],
    bounds: ArrayLike,
    periodic: Sequence[int] = (),
    *,
    extent: ArrayLike = None,
) -> Manifold:
    """Make the manifold that a function, such as a decoder, traces out.

    Parameters
    ----------
    f : callable
        A torch function or module `(n, dim) -> (n, ambient)`. Further axes of its result are
        flattened. A module is copied, frozen and put in evaluation mode.
    bounds : array_like (dim, 2)
        The low and the high end of each axis.
    periodic : sequence of int
        The axes that wrap round. Their bounds must span one period.
    extent : array_like (dim, 2), optional
        A larger box for paths, if they may leave `bounds`.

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
    domain = Domain(bounds, periodic, extent)
    return Manifold("Immersion", chart_space(domain, immersion=_adopt(f, domain, is_metric=False)))


@exact_derivatives
def from_metric(
    g: Callable[..., Any],
    bounds: ArrayLike,
    periodic: Sequence[int] = (),
    *,
    extent: ArrayLike = None,
) -> Manifold:
    """Make the manifold that has a given metric.

    Parameters
    ----------
    g : callable
        A torch function or module `(n, dim) -> (n, dim, dim)`, whose matrices are symmetric and
        positive definite. A module is copied, frozen and put in evaluation mode.
    bounds : array_like (dim, 2)
        The low and the high end of each axis.
    periodic : sequence of int
        The axes that wrap round. Their bounds must span one period.
    extent : array_like (dim, 2), optional
        A larger box for paths, if they may leave `bounds`.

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
    domain = Domain(bounds, periodic, extent)
    return Manifold("Metric", chart_space(domain, metric=_adopt(g, domain, is_metric=True)))


def code_spec(space: Space) -> dict[str, Any]:
    """The arguments of `from_code_spec`. They hold Python objects, so only a pickle has them."""
    assert isinstance(space.geometry.function, _UserFunction)
    box = {name: getattr(space.domain, name) for name in ("bounds", "periodic", "extent")}
    return {
        "function": space.geometry.function.given,
        "is_metric": not space.geometry.has_immersion,
        **box,
    }


def from_code_spec(function: Callable[..., Any], is_metric: bool, **box: Any) -> Manifold:
    """The function is not called: it may belong to an object that is still being unpickled."""
    adopted, domain = _UserFunction(function, is_metric), Domain(**box)
    chart = (
        chart_space(domain, metric=adopted) if is_metric else chart_space(domain, immersion=adopted)
    )
    return Manifold("Metric" if is_metric else "Immersion", chart, check=False)
