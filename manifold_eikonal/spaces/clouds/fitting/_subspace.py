"""The directions in which a table of points holds more than noise."""

from typing import NamedTuple

import numpy as np
import torch

from manifold_eikonal._core import Array

# Fewer columns are too few to tell the level of their noise.
_FEWEST_COLUMNS = 8
_MOST_ENTRIES = 2 * 10**7
# Neighbours differ along a smooth direction by less than this share of what strangers do.
_SMOOTH = 0.25


class Subspace(NamedTuple):
    """The plane through `centre` `(columns,)` with the `basis` `(columns, rank)`.

    That is orthonormal on the ground. Any `unit` `(columns, columns)` takes a step there.
    """

    centre: Array
    basis: Array
    unit: Array | None = None

    @property
    def inward(self) -> Array:
        """`(columns, rank)`: a step's coordinates in the plane."""
        return self.basis if self.unit is None else self.unit.T @ self.basis

    @property
    def outward(self) -> Array:
        """`(rank, columns)`: the steps along the basis."""
        return (self.basis if self.unit is None else np.linalg.solve(self.unit, self.basis)).T

    def on_ground(self, steps: Array) -> Array:
        return steps if self.unit is None else steps @ self.unit.T

    def reduced(self, x: Array) -> Array:
        y: Array = (x - self.centre) @ self.inward
        return y

    def restored(self, y: Array) -> Array:
        x: Array = y @ self.outward + self.centre
        return x


def _principal_axes(centred: Array) -> tuple[Array, Array]:
    """Singular values, largest first, and their directions as columns."""
    _, values, axes = np.linalg.svd(centred, full_matrices=False)
    signs = np.sign(np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1))
    return values[: len(centred) - 1], (axes * signs)[: len(centred) - 1].T


def _noise_threshold(values: Array, shape: tuple[int, ...]) -> float:
    """Gavish and Donoho's hard threshold on singular values, for noise of an unknown level."""
    aspect = min(shape) / max(shape)
    return float(np.polyval([0.56, -0.95, 1.82, 1.43], aspect) * np.median(values))


def _varies_smoothly(scores: Array) -> Array:
    """`(columns,)`: a weak direction can be part of the shape, and then neighbours agree on it."""
    y = torch.from_numpy(scores)
    nearest = torch.cdist(y[:512], y).topk(2, largest=False)[1][:, 1].numpy()
    steps = np.square(scores[:512] - scores[nearest]).mean(0)
    smooth: Array = steps < _SMOOTH * 2 * scores.var(0)
    return smooth


def signal_subspace(x: Array, denoise: bool) -> tuple[Subspace, float]:
    """For distinct points `(n, columns)` in random order. Also the noise in what it leaves out."""
    sample, centre = x[: max(2000, min(20_000, _MOST_ENTRIES // x.shape[1]))], x.mean(0)
    values, axes = _principal_axes(sample - sample.mean(0))
    rounding = 4 * np.finfo(np.float32).eps * values[0]
    kept, noise = values > rounding, 0.0
    if denoise and min(sample.shape) >= _FEWEST_COLUMNS:
        strong = values > _noise_threshold(values, sample.shape)
        signal = kept & (strong | _varies_smoothly((sample - centre) @ axes))
        if strong.any() and (signal != kept).any():
            kept = signal
            noise = float(np.sqrt(np.square(values[~kept]).mean() / max(sample.shape)))
    return Subspace(centre, np.ascontiguousarray(axes[:, kept])), noise
