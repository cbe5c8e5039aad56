"""Travel-time tomography: recover a slow body from the times between the two sides of a square.

python -m scripts.examples.tomography [--output FILE]

The times come from a fine grid, with noise. A coarse one is fitted to them by Gauss-Newton steps,
each a sparse least-squares problem of `sensitivities` and a penalty on roughness.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import lsqr

import manifold_eikonal as me

Array = NDArray[np.float64]
NODES, NOISE, SMOOTHING = 21, 1e-3, 0.02


def true_speeds(nodes: int) -> Array:
    x, y = np.meshgrid(*[np.linspace(0, 1, nodes)] * 2, indexing="ij")
    speeds: Array = 2 - 0.4 * np.exp(-((x - 0.6) ** 2 + (y - 0.45) ** 2) / 0.15**2)
    return speeds


def stations(count: int) -> tuple[Array, Array]:
    """Pairs `(n, 2)` from the left side to the right, and from the bottom to the top."""
    a, b = (along.ravel() for along in np.meshgrid(*[np.linspace(0.05, 0.95, count)] * 2))
    p, q = np.stack([0 * a, a], 1), np.stack([0 * b + 1, b], 1)
    return np.concatenate([p, p[:, ::-1]]), np.concatenate([q, q[:, ::-1]])


def model(speeds: Array) -> me.Manifold:
    return me.from_speeds(speeds, spacing=1 / (len(speeds) - 1))


def invert(p: Array, q: Array, times: Array, steps: int = 5) -> tuple[Array, me.Paths]:
    speeds = np.full((NODES, NODES), 2.0)
    along = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(NODES - 2, NODES))
    same = sparse.eye_array(NODES)
    roughness = SMOOTHING * sparse.vstack([sparse.kron(along, same), sparse.kron(same, along)])
    paths = me.shortest_path(model(speeds), p, q)
    for step in range(steps):
        misfit = times - paths.length.numpy()
        print(f"step {step}: the times are {np.sqrt(np.mean((misfit / times) ** 2)):.2%} off")
        system = sparse.vstack([me.sensitivities(model(speeds), paths), roughness])
        change = lsqr(system, np.concatenate([misfit, -roughness @ speeds.ravel()]))[0]
        speeds = speeds + change.reshape(speeds.shape)
        # Every other step searches afresh, as a ray may now pass the body on its other side.
        paths = me.shortest_path(model(speeds), p, q, initial=paths if step % 2 else None)
    return speeds, paths


def recovered(count: int = 12) -> tuple[Array, me.Paths]:
    p, q = stations(count)
    times = me.shortest_path(model(true_speeds(81)), p, q).length.numpy()
    return invert(p, q, times * (1 + NOISE * np.random.default_rng(0).normal(size=len(times))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("tomography.png"))
    output = parser.parse_args().output
    speeds, paths = recovered()
    true = true_speeds(NODES)
    print(
        f"The body is recovered to {np.linalg.norm(speeds - true) / np.linalg.norm(2 - true):.0%}."
    )
    figure = Figure((8, 3.6), layout="constrained")
    for place, (title, values) in enumerate({"True speeds": true, "Recovered": speeds}.items(), 1):
        axes = figure.add_subplot(1, 2, place, title=title)
        image = axes.imshow(
            values.T,
            origin="lower",
            extent=(0, 1, 0, 1),
            vmin=1.6,
            vmax=2.05,
            interpolation="bicubic",
        )
    axes.plot(*paths.points[::7].numpy().T, color="white", linewidth=0.4)
    figure.colorbar(image, label="speed")
    me.plots.save(figure, output)


if __name__ == "__main__":
    main()
