"""The box of chart coordinates in which points and paths lie."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from manifold_eikonal._core import (
    AccuracyWarning,
    InputError,
    beside,
    built_once,
    is_under_vmap,
    kept,
    warn,
    without_tracking,
)
from manifold_eikonal.geometry._arguments import (
    ArrayLike,
    abridged,
    as_tensor,
    show_point,
    whole_number,
)
from manifold_eikonal.geometry._axes import Axes

MAX_DIMENSION = 128
# The share of the box that points must resolve.
_RESOLUTION = 1e-4


def _checked_box(box: ArrayLike, name: str, most: int) -> Tensor:
    limits = as_tensor(box, name).detach().to("cpu", torch.float64).clone()
    if limits.ndim != 2 or limits.shape[1] != 2 or len(limits) == 0:
        raise InputError(
            f"{name} must hold one [low, high] pair for each axis, such as [[-3, 3], [-3, 3]]; "
            f"got shape {tuple(limits.shape)}."
        )
    whole_number(len(limits), "The dimension", most=most)
    for axis, (low, high) in enumerate(limits.tolist()):
        if not limits[axis].isfinite().all():
            raise InputError(f"{name} of axis {axis} must be finite, not [{low}, {high}].")
        if low >= high:
            raise InputError(
                f"{name} of axis {axis} are reversed or empty: [{low:g}, {high:g}]. "
                "Write them as [low, high]."
            )
    return limits


class Domain:
    """Points lie in `bounds` and paths in `extent`, both `(dim, 2)`; periodic axes wrap."""

    _SHAPE_ADVICE = "Give chart coordinates, not points of the space around it."
    # Set by the manifold that names the coordinates.
    axes: Axes | None = None

    def __init__(
        self,
        bounds: ArrayLike,
        periodic: Sequence[int] = (),
        extent: ArrayLike = None,
        most: int = MAX_DIMENSION,
    ) -> None:
        self.bounds = _checked_box(bounds, "bounds", most)
        self.dim = len(self.bounds)
        self.low, self.high = self.bounds.unbind(-1)
        self.width = self.high - self.low
        self.centre = self.bounds.mean(-1)
        # Far from the origin, as map coordinates are, float32 cannot tell close points apart.
        self.suits_float32 = bool((self.bounds.abs().amax(1) <= 4 * self.width).all())
        steps = np.spacing(self.bounds.abs().amax(1).clamp_max(1e38).float().numpy())
        coarse = steps > _RESOLUTION * float(self.width.max())
        self._float32_step = float(steps[coarse].max(initial=0))
        axes = [periodic] if isinstance(periodic, int) else periodic
        self.periodic = tuple(
            sorted(
                {whole_number(axis, "A periodic axis", least=0, most=self.dim - 1) for axis in axes}
            )
        )
        self.wraps = torch.tensor([k in self.periodic for k in range(self.dim)], device="cpu")
        self.bounded_first = self.wraps.int().argsort(stable=True)
        self._periods = self.width * self.wraps
        self.has_extent = extent is not None
        self.extent = self.bounds if extent is None else _checked_box(extent, "extent", most)
        if (
            self.extent.shape != self.bounds.shape
            or (self.extent[:, 0] > self.low).any()
            or (self.extent[:, 1] < self.high).any()
        ):
            raise InputError("extent must contain bounds: it is the box that paths may use.")
        everywhere = self.bounds.new_tensor([-torch.inf, torch.inf])
        self._walls = [
            torch.where(self.wraps, everywhere[:, None], box.T)
            for box in (self.bounds, self.extent)
        ]

    @built_once
    def _limits(self) -> dict[tuple[torch.device, torch.dtype, bool], tuple[Tensor, Tensor]]:
        return {}

    def walls(self, like: Tensor, for_paths: bool = False) -> tuple[Tensor, Tensor]:
        """Lower and upper limits `(dim,)`, infinite on periodic axes."""
        low, high = beside(self._walls[for_paths], like).unbind()
        return low, high

    def clamp(self, x: Tensor, for_paths: bool = False) -> Tensor:
        return x.clamp(*self.walls(x, for_paths))

    def wrap(self, x: Tensor) -> Tensor:
        """Bring periodic coordinates into the bounds."""
        if not self.periodic:
            return x
        turns = ((x.detach() - beside(self.low, x)) / beside(self.width, x)).floor()
        return x - turns * beside(self._periods, x)

    def difference(self, p: Tensor, q: Tensor) -> Tensor:
        """`q - p`, the short way round on periodic axes."""
        step = q - p
        if not self.periodic:
            return step
        return step - (step.detach() / beside(self.width, step)).round() * beside(
            self._periods, step
        )

    def unwrap(self, paths: Tensor) -> Tensor:
        """Remove the jumps at seams from `(..., nodes, dim)` paths."""
        if not self.periodic:
            return paths
        turns = (paths.diff(dim=-2) / beside(self.width, paths)).round().cumsum(-2)
        later = paths[..., 1:, :] - turns * beside(self._periods, paths)
        return torch.cat([paths[..., :1, :], later], -2)

    def stretched(self, x: Tensor, stretch: Tensor) -> Tensor:
        """`(n, k)` places of points `(n, dim)`, with each axis scaled by `stretch` `(dim,)`. A
        periodic axis becomes a circle."""
        plain = (x - self.centre.to(x.device)) * stretch.to(x.device)
        if not self.periodic:
            return plain
        radius = (self.width * stretch / (2 * np.pi)).to(x.device)
        circles = [
            (radius * f(plain / radius))[:, list(self.periodic)] for f in (torch.cos, torch.sin)
        ]
        return torch.cat(
            [plain[:, [k for k in range(self.dim) if k not in self.periodic]], *circles], 1
        )

    def difference_steps(self, x: Tensor) -> Tensor:
        """`(..., dim)` steps for finite differences at points, which lead away from the walls."""
        size = torch.finfo(x.dtype).eps ** 0.5 * beside(self.width, x)
        return torch.where(x > beside(self.centre, x), -size, size)

    def rounding(self, dtype: torch.dtype) -> Tensor:
        """`(dim,)`: how far rounding may have moved a point."""
        return 1e-6 * self.width + 2 * torch.finfo(dtype).eps * self.bounds.abs().amax(-1)

    def outside(self, x: Tensor, for_paths: bool = False) -> Tensor:
        """Which points `(...)` lie beyond the box by more than rounding explains."""

        def limits() -> tuple[Tensor, Tensor]:
            rounding = self.rounding(x.dtype).to(x.device, x.dtype)
            low, high = self.walls(rounding, for_paths)
            return low - rounding, high + rounding

        key = (x.device, x.dtype, for_paths)
        low, high = limits() if torch.compiler.is_compiling() else kept(self._limits, key, limits)
        return ((x < low) | (x > high)).any(-1)

    def as_rows(self, values: ArrayLike) -> ArrayLike:
        """Points that users may give in another form, such as data frames, as `(..., dim)`."""
        return self.axes.of_frame(values) if self.axes and hasattr(values, "columns") else values

    def coordinates(self, values: ArrayLike, name: str) -> Tensor:
        """Finite `(..., dim)` coordinates, of a point that need not lie in the box."""
        x = as_tensor(self.as_rows(values), name)
        if is_under_vmap(x):
            raise InputError(
                "vmap cannot be used here, as each point is checked and located. Pass the whole "
                "batch in one call: field.distance(p, q) for pairs (..., dim), or "
                "field.cdist(a, b) for all pairs. The gradient of its sum has each pair's own."
            )
        if x.shape == (0,):
            x = x.reshape(0, self.dim)
        if x.ndim == 0 or x.shape[-1] != self.dim:
            wanted = (*x.shape[:-1], self.dim)
            raise InputError(
                f"{name} has shape {tuple(x.shape)}, but this manifold has {self.dim} coordinates "
                f"and needs shape {wanted}. {self._SHAPE_ADVICE}"
            )
        if not x.isfinite().all():
            culprit = first_point(x, ~x.isfinite().all(-1), name)
            raise InputError(f"{culprit} is not finite. Remove or correct it.")
        return x

    def vectors(self, values: ArrayLike, name: str) -> Tensor:
        """As `coordinates`, for what is no point."""
        return self.coordinates(values, name)

    def warn_if_unresolved(self, x: Tensor, name: str) -> None:
        if x.dtype == torch.float32 and self._float32_step:
            warn(
                f"{name} is float32, whose steps are {self._float32_step:.2g} this far from the "
                "origin: too coarse for this space. Make the points float64 from the start.",
                AccuracyWarning,
            )

    def points(self, values: ArrayLike, name: str, for_paths: bool = False) -> Tensor:
        """`(..., dim)` points that lie in the box."""
        x = self.coordinates(values, name)
        self.warn_if_unresolved(x, name)
        beyond = self.outside(x, for_paths)
        if beyond.any():
            also = f" and the extent {show_box(self.extent)}" * (for_paths and self.has_extent)
            raise InputError(
                f"{first_point(x, beyond, name)} is outside the bounds {show_box(self.bounds)}"
                f"{also}. Move it inside, as manifold.project does, or use a manifold with wider "
                "bounds."
            )
        return x

    def from_unit(self, unit: Tensor) -> Tensor:
        return beside(self.low, unit) + unit * beside(self.width, unit)

    def uniform(self, count: int, generator: torch.Generator) -> Tensor:
        """`(count, dim)` float64 points, on the generator's device."""
        shape, device = (count, self.dim), generator.device
        return self.from_unit(
            torch.rand(shape, generator=generator, dtype=torch.float64, device=device)
        )

    def spread(self, count: int, seed: int = 0) -> Tensor:
        """`(count, dim)` evenly spread (Sobol) float64 points, on the CPU."""
        with torch.device("cpu"):
            engine = SobolEngine(self.dim, scramble=True, seed=seed)
            return self.from_unit(engine.draw(count, dtype=torch.float64))

    def lattice(self, per_axis: int) -> Tensor:
        """A regular grid `(per_axis, ..., per_axis, dim)` that includes the corners."""
        ticks = torch.linspace(0, 1, per_axis, dtype=torch.float64, device="cpu")
        return self.from_unit(torch.stack(torch.meshgrid([ticks] * self.dim, indexing="ij"), -1))


class AmbientDomain(Domain):
    """The box around a level set."""

    _SHAPE_ADVICE = "Give points of the space around it, not angles or other chart coordinates."


class MatrixDomain(AmbientDomain):
    """Points are matrices of this `shape`, flattened row by row. By default entries lie in ±1."""

    def __init__(
        self, shape: tuple[int, int], bounds: ArrayLike = None, extent: ArrayLike = None
    ) -> None:
        self.shape, dim = shape, shape[0] * shape[1]
        super().__init__([[-1, 1]] * dim if bounds is None else bounds, extent=extent, most=dim)
        self._SHAPE_ADVICE = f"Give matrices (..., {shape[0]}, {shape[1]})" + (
            ", or SciPy's Rotation, which also reads quaternions and angles."
            if shape == (3, 3) and bounds is None
            else "."
        )

    def as_rows(self, values: ArrayLike) -> ArrayLike:
        if hasattr(values, "columns"):
            return super().as_rows(values)
        x = as_tensor(values, "A matrix")
        return x.flatten(-2) if x.shape[-2:] == self.shape else values


def unit_box(dim: int) -> Domain:
    return Domain([[0, 1]] * dim, most=dim)


def regular_nodes(first: Tensor, steps: Tensor, shape: Sequence[int]) -> Tensor:
    """`(*shape, dim)` points from `first` `(dim,)` in `steps` `(dim,)`."""
    ticks = [first[k] + steps[k] * torch.arange(n).to(first) for k, n in enumerate(shape)]
    return torch.stack(torch.meshgrid(ticks, indexing="ij"), -1)


def show_box(box: Tensor) -> str:
    sides = [f"[{low:.9g}, {high:.9g}]" for low, high in without_tracking(Tensor.tolist, box)]
    if len(sides) > 3 and len(set(sides)) == 1:
        return f"{sides[0]}^{len(sides)}"
    return " x ".join(abridged(sides))


def first_point(x: Tensor, wrong: Tensor, name: str) -> str:
    index = without_tracking(Tensor.tolist, wrong.nonzero()[0])
    return f"Point {name}{index or ''} = {show_point(x[tuple(index)])}"
