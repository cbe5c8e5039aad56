"""Solve paths on VAEs of 1,024 pixels, beside stochman, a plain Adam loop and another checkout.

python -m scripts.benchmarks.large_decoders --data FOLDER [DECODER ...] [--baseline CHECKOUT]
    [--pairs 40] [--device cuda]

The folder holds COIL20.mat. The truth is the shortest of our careful search and of every method's
path. stochman's splines may leave the box, and are then clamped to it; all are measured finely.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import manifold_eikonal as me
from manifold_eikonal.geodesics import subdivide
from scripts.problems.autoencoders import DECODERS, train_vae
from scripts.problems.measuring import found_in, markdown, timed

_WALL = 8.0
# stochman's nodes and Adam's steps: its default, and then more.
_STOCHMAN_EFFORTS = ((5, 150), (12, 600), (12, 2400))

# The loop's segments, steps and rate.
_ADAM_EFFORTS = ((16, 30, 0.1), (16, 100, 0.1), (16, 400, 0.1), (32, 1200, 0.05))


def _manifold(decoder: nn.Module, dim: int, **options: Any) -> me.Manifold:
    return me.from_immersion(decoder, [[-_WALL, _WALL]] * dim, **options)


def _loosely(
    decoder: nn.Module, p: Tensor, q: Tensor, tolerance: float = 1e-3
) -> tuple[Tensor, float]:
    """The first call, which probes the space and may build a roadmap, is not timed."""
    manifold = _manifold(decoder, p.shape[1])
    me.shortest_path(manifold, q[:1], p[-1:], starts=1, tolerance=1e-3)
    return timed(
        lambda: me.shortest_path(manifold, p, q, 17, starts=1, tolerance=tolerance).length.cpu()
    )


def _measured(decoder: nn.Module, paths: Tensor) -> Tensor:
    """The lengths of the pictures along `paths` `(pairs, nodes, dim)`."""
    lengths = [decoder(path).diff(dim=0).norm(dim=1).sum() for path in paths.detach()]
    return torch.stack(lengths).double().cpu()


def _by_adam(
    decoder: nn.Module, p: Tensor, q: Tensor, segments: int, steps: int, rate: float
) -> tuple[Tensor, float]:
    """What a user would write: all paths at once, with a rate that falls to 0."""
    ticks = torch.linspace(0, 1, segments + 1).to(p)[:, None]
    line = p[:, None].lerp(q[:, None], ticks).float()
    inner = line[:, 1:-1].clone().requires_grad_()

    def paths() -> Tensor:
        return torch.cat([line[:, :1], inner.clamp(-_WALL, _WALL), line[:, -1:]], 1)

    def descend() -> Tensor:
        optimizer = torch.optim.Adam([inner])
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
            optimizer.zero_grad()
            pictures = decoder(paths().flatten(0, 1)).unflatten(0, line.shape[:2])
            pictures.diff(dim=1).square().sum().backward()
            optimizer.step()
        return inner.sum().cpu()

    seconds = timed(descend)[1]
    return _measured(decoder, subdivide(paths(), 512 // segments)), seconds


def _by_checkout(checkout: Path, decoder: nn.Module, p: Tensor, q: Tensor) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "task.pt")
        torch.save((decoder, p, q), file)
        # The checkout gives the package, and this one the scripts.
        Path(folder, "manifold_eikonal").symlink_to(checkout.resolve() / "manifold_eikonal")
        paths = os.pathsep.join([folder, str(Path(__file__).parents[2])])
        command = [sys.executable, __file__, "--solve", str(file)]
        subprocess.run(command, env={**os.environ, "PYTHONPATH": paths}, check=True)
        return torch.load(file)


def _by_stochman(
    decoder: nn.Module, p: Tensor, q: Tensor, nodes: int, steps: int
) -> tuple[Tensor, float]:
    from stochman.curves import CubicSpline
    from stochman.geodesic import geodesic_minimizing_energy
    from stochman.manifold import EmbeddedManifold

    class Latent(EmbeddedManifold):
        def embed(self, points: Tensor, jacobian: bool = False) -> Tensor:
            pictures: Tensor = decoder(points.clamp(-_WALL, _WALL).flatten(0, -2))
            return pictures.unflatten(0, points.shape[:-1])

    curves = CubicSpline(p.float(), q.float(), num_nodes=nodes)
    seconds = timed(lambda: geodesic_minimizing_energy(curves, Latent(), max_iter=steps))[1]
    return _measured(decoder, curves(torch.linspace(0, 1, 513)).clamp(-_WALL, _WALL)), seconds


def _backward_share(decoder: nn.Module, p: Tensor, q: Tensor) -> float:
    manifold = _manifold(decoder.requires_grad_(), p.shape[1], trainable=True)
    me.shortest_path(manifold, q[:1], p[-1:], starts=1, tolerance=1e-3)
    paths, solving = timed(lambda: me.shortest_path(manifold, p, q, starts=1, tolerance=1e-3))
    return timed(paths.length.sum().backward)[1] / solving


def _rows(name: str, arguments: argparse.Namespace) -> list[dict[str, Any]]:
    decoder, codes = train_vae(found_in(arguments.data, "COIL20.mat"), name)
    decoder.requires_grad_(False).to(arguments.device)
    chosen = torch.randint(
        len(codes), (2, arguments.pairs), generator=torch.Generator().manual_seed(0)
    )
    p, q = codes[chosen].to(arguments.device, torch.float64)
    results = {f"starts=1, tolerance={x:g}": _loosely(decoder, p, q, x) for x in (1e-2, 1e-3)}
    careful = _manifold(decoder, p.shape[1])
    results["tolerance=2e-4"] = timed(
        lambda: me.shortest_path(careful, p, q, tolerance=2e-4).length.cpu()
    )
    if arguments.baseline:
        results["baseline"] = _by_checkout(arguments.baseline, decoder, p, q)
    for effort in _ADAM_EFFORTS:
        results["Adam, {} segments, {} steps".format(*effort)] = _by_adam(decoder, p, q, *effort)
    for nodes, steps in _STOCHMAN_EFFORTS if arguments.device == "cpu" else ():
        results[f"stochman, {nodes} nodes, {steps} steps"] = _by_stochman(
            decoder, p, q, nodes, steps
        )
    true = torch.stack([length for length, _ in results.values()]).amin(0)
    print(f"{name}: the backward pass takes {_backward_share(decoder, p, q):.2f} of the solve.")
    return [
        {
            "decoder": name,
            "method": method,
            "relative L2": float((length - true).norm() / true.norm()),
            "worst": float((length / true - 1).max()),
            "ms a pair": 1e3 * seconds / len(p),
        }
        for method, (length, seconds) in results.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("decoders", nargs="*", default=list(DECODERS), help=", ".join(DECODERS))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--pairs", type=int, default=40)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--baseline", type=Path, help="a checkout of another release")
    parser.add_argument("--solve", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The box holds back")
    if arguments.solve:
        task = torch.load(arguments.solve, weights_only=False)
        return torch.save(_loosely(*task), arguments.solve)
    return print(markdown([row for name in arguments.decoders for row in _rows(name, arguments)]))


if __name__ == "__main__":
    main()
