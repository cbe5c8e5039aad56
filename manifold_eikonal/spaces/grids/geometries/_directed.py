"""2-D grids whose cost depends on direction: a wind or a current, and walking over heights."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, beside
from manifold_eikonal.geometry import dot, safe_sqrt, second_order, value_and_differences
from manifold_eikonal.spaces.charts import DirectedGeometry
from manifold_eikonal.spaces.grids._grid import Grid
from manifold_eikonal.spaces.grids.geometries._geometry import GridGeometry
from manifold_eikonal.spaces.grids.geometries._heights import cliffs
from manifold_eikonal.spaces.grids.geometries._interpolant import overshooting
from manifold_eikonal.spaces.grids.geometries._medium import LEAST_MARGIN, WALKING, WIND, Medium
from manifold_eikonal.spaces.grids.geometries._paces import PaceTable

# In cells: the step of the differences that give a slope.
_SLOPE_STEP = 1e-6
# A slope that counts as level.
_LEVEL = 1e-3
_FINE_NODES = 70_000


class _DirectedGrid(DirectedGeometry, GridGeometry):
    """With `reverse`, every step is taken backwards."""

    dimensions = (2,)
    value_axes = 1

    def __init__(self, grid: Grid, values: Tensor, sharp: Tensor | None, reverse: bool) -> None:
        self._sign = -1 if reverse else 1
        GridGeometry.__init__(self, grid, values, sharp)

    @property
    def fitting_steps(self) -> Tensor:
        return self.grid.spacing / torch.from_numpy(self.grid.cell)

    def _part(self, number: int, x: Tensor) -> Tensor:
        return self.interpolants[number].blend(x, self.interpolants[number].spline(x))

    def _frame(self, x: Tensor) -> Tensor:
        """`(..., 3)`: a, b and c, for which a step v goes (a v₀ + b v₁, c v₁) over the ground."""
        xx, xy, _, yy = self.reference.metric(x).flatten(-2).unbind(-1)
        # The first side vanishes at a pole.
        side = (xx + 1e-20 * yy).sqrt()
        return torch.stack([side, xy / side, (yy - (xy / side).square()).sqrt()], -1)


def _over_ground(frame: Tensor, v: Tensor) -> Tensor:
    a, b, c = frame.unbind(-1)
    return torch.stack([a * v[..., 0] + b * v[..., 1], c * v[..., 1]], -1)


def _grades(slope: Tensor, frame: Tensor) -> Tensor:
    (a, b, c), (first, second) = frame.unbind(-1), slope.unbind(-1)
    return ((first / a).square() + ((second - b * first / a) / c).square() + _LEVEL**2).sqrt()


class WindGeometry(_DirectedGrid):
    """Zermelo's problem. A node has the flow's two components and the vehicle's own speed.

    The first component points `turn` radians clockwise of the first axis, at each node.
    """

    name, kind = "Wind", "wind"

    def __init__(
        self, grid: Grid, values: Tensor, sharp: Tensor | None, reverse: bool, turn: Tensor | None
    ) -> None:
        self._turn = np.zeros(grid.shape) if turn is None else turn.numpy()
        super().__init__(grid, values, sharp, reverse)

    def _rotation(self, turn: Array) -> Array:
        """`(..., 2, 2)`, to the components along the first axis and across it."""
        cosine, sine = self._sign * np.cos(turn), self._sign * np.sin(turn)
        return np.stack([np.stack([cosine, sine], -1), np.stack([-sine, cosine], -1)], -2)

    def _forms(self, values: Array) -> list[tuple[Array, Array]]:
        # As shares of the own speed: a mean of flows that are slower than it is slower too.
        shares = (self._rotation(self._turn) @ (values[..., :2] / values[..., 2:])[..., None])[
            ..., 0
        ]
        self._strength = np.linalg.norm(shares, axis=-1)
        usual = float(np.quantile(self._strength, 0.9))
        self.anisotropy = (1 + usual) / (1 - usual)
        return [(part, part) for part in (shares[..., 0], shares[..., 1], 1 / values[..., 2])]

    def form_slopes(self, values: Array, nodes: Array) -> list[tuple[Array, Array]]:
        flow, speed = values[:, :2, None], values[:, 2:]
        rotation = self._rotation(self._turn.flat[nodes]) / speed[..., None]
        shares = np.concatenate([rotation, -rotation @ flow / speed[..., None]], 2)
        return [(part, part) for part in (shares[:, 0], shares[:, 1], [0, 0, -1] / speed**2)]

    def _sharp(self, values: Array, smooth: list[Array]) -> Array:
        allowed = [0.02 * (1 - self._strength)] * 2 + [1e-3 * smooth[2]]
        marks = [
            overshooting(part, np.stack([most] * 2))
            for part, most in zip(smooth, allowed, strict=True)
        ]
        sharp: Array = np.any(marks, 0)
        return sharp

    def _profile(self, first_form: Array) -> Array:
        logarithm: Array = 2 * np.log(1 - self._strength)
        return logarithm

    def conditions(self, x: Tensor) -> Tensor:
        parts = torch.stack([self._part(number, x) for number in range(3)], -1)
        return torch.cat([parts, self._frame(x)], -1)

    def cost_under(self, conditions: Tensor, v: Tensor) -> Tensor:
        flow, slowness, frame = conditions.split([2, 1, 3], -1)
        step = _over_ground(frame, v)
        push, margin = dot(flow, step), (1 - dot(flow, flow)).clamp_min(LEAST_MARGIN)
        return (
            slowness[..., 0] * ((push.square() + margin * dot(step, step)).sqrt() - push) / margin
        )

    def raise_index(self, x: Tensor, covectors: Tensor) -> Tensor:
        # The dual norm is c |w| + W · w, and the vehicle heads straight along w.
        flow, slowness, frame = self.conditions(self.domain.wrap(x)).split([2, 1, 3], -1)
        (a, b, c), (first, second) = frame.unbind(-1), covectors.unbind(-1)
        heading = torch.stack([first / a, (second - b * first / a) / c], -1)
        size = safe_sqrt(dot(heading, heading))[..., None]
        dual = (size + dot(flow, heading)[..., None]) / slowness
        along, across = (
            dual * (heading / size.masked_fill(size == 0, 1) + flow) / slowness
        ).unbind(-1)
        return torch.stack([(along - b * across / c) / a, across / c], -1)

    def cost_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self._interpolant.is_spline:
            return super().cost_derivatives(x, v)
        # Taylor's expansions of the splines have the same derivatives, at a fraction of the price.
        x = self.domain.wrap(x)
        found = [part.spline.derivatives(x) for part in self.interpolants]
        value, slope, bend = (torch.stack(each, x.ndim - 1) for each in zip(*found, strict=True))

        def squared(both: Tensor) -> Tensor:
            move = both[..., None, :2]
            parts = value + dot(slope + dot(bend, move[..., None, :]) / 2, move)
            conditions = torch.cat([parts, self._frame(x + both[..., :2])], -1)
            return self._squared_under(conditions, both[..., 2:])[..., None]

        hessian = second_order(squared, torch.cat([0 * x, v], -1), torch.ones_like(x[..., :1]))[1]
        return hessian[..., 2:, 2:] / 2, hessian[..., 2:, :2] / 2, hessian[..., :2, :2]

    def _as_medium(self) -> Medium:
        return super()._as_medium()._replace(law=WIND)


class WalkingGeometry(_DirectedGrid):
    """A node has a height and a friction. `pace` is what `pace_of` gives.

    One that is `unchecked` may favour zigzags steeper than the ground, which are kept out.
    """

    name, kind = "Walking", "walking"
    anisotropy = 25.0
    has_switchbacks = True

    def __init__(
        self,
        grid: Grid,
        values: Tensor,
        sharp: Tensor | None,
        reverse: bool,
        pace: Tensor,
        unchecked: bool = False,
    ) -> None:
        # The best way winds within a cell, along contours and round small knolls.
        self.fewest_nodes = max(self.fewest_nodes, min(_FINE_NODES, 9 * grid.blocked.size))
        super().__init__(grid, values, sharp, reverse)
        steepest = None
        if unchecked:
            slope, _, frame = self.conditions(grid.points()).split([2, 1, 3], -1)
            steepest = float(_grades(slope, frame).nan_to_num(0, 0).max())
        self._paces = PaceTable(pace, values[..., 1].double().numpy()[~grid.blocked], steepest)

    @property
    def is_smooth(self) -> bool:
        return False

    def _forms(self, values: Array) -> list[tuple[Array, Array]]:
        return [(part, part) for part in (self._sign * values[..., 0], values[..., 1])]

    def form_slopes(self, values: Array, nodes: Array) -> list[tuple[Array, Array]]:
        return [(np.tile(row, (len(values), 1)),) * 2 for row in ([self._sign, 0.0], [0.0, 1.0])]

    def _sharp(self, values: Array, smooth: list[Array]) -> Array:
        sharp: Array = cliffs(smooth[0], self.grid.cell) | overshooting(smooth[1], np.full(2, 5e-3))
        return sharp

    def conditions(self, x: Tensor) -> Tensor:
        """The height's two derivatives, the friction, and the frame."""
        at, steps = x.double(), _SLOPE_STEP * beside(self.grid.spacing, x.device)
        steps = torch.where(at > beside(self.domain.centre, at), -steps, steps)
        slope = value_and_differences(lambda y: self._part(0, y)[..., None], at, steps)[1][
            ..., 0, :
        ]
        return torch.cat([slope.to(x.dtype), self._part(1, x)[..., None], self._frame(x)], -1)

    def cost_under(self, conditions: Tensor, v: Tensor) -> Tensor:
        slope, friction, frame = conditions.split([2, 1, 3], -1)
        step = _over_ground(frame, v)
        run, grade = dot(step, step).sqrt(), _grades(slope, frame)
        return self._paces(run, dot(slope, v), friction[..., 0], grade)

    def _fitted(self, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Through the costs along the contour, straight up and straight down."""
        slope, friction, frame = conditions.split([2, 1, 3], -1)
        (a, b, c), grade = frame.unbind(-1), _grades(slope, frame)[..., None]
        rises = grade * beside((0, 1, -1), grade)
        level, up, down = self._paces(torch.ones_like(rises), rises, friction, grade).split(1, -1)
        ground = torch.stack([a * a, a * b, a * b, b * b + c * c], -1).unflatten(-1, (2, 2))
        uphill, steeper = slope / grade, ((up + down) / 2).square() - level.square()
        along = (steeper * uphill)[..., None] * uphill[..., None, :]
        return level[..., None].square() * ground + along, (up - down) / 2 * uphill

    def _as_medium(self) -> Medium:
        table = self._paces
        paces = np.ascontiguousarray(table.table.cpu.numpy()[:, : 1 if table.is_uniform else None])
        medium = super()._as_medium()._replace(law=WALKING, paces=paces)
        return medium._replace(frictions=table.frictions, grade_step=table.grade_step)
