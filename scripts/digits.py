"""A worked example: geodesics and clusters in the latent space of a decoder of digits.

python -m scripts.digits LATENT_DIMENSIONS [OVERRIDE ...]
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn

import manifold_eikonal as me
from scripts.measuring import trained


def train_autoencoder(images: Tensor, dim: int, steps: int = 2000) -> tuple[nn.Module, Tensor]:
    """A smooth decoder, and the images' codes `(n, dim)` in [-1, 1]."""
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Linear(64, 64), nn.Softplus(), nn.Linear(64, dim), nn.Tanh())
    decoder = nn.Sequential(nn.Linear(dim, 32), nn.Tanh(), nn.Linear(32, 64), nn.Sigmoid())
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 5e-3)
    for _ in range(steps):
        batch = images[torch.randint(len(images), (256,))]
        codes = encoder(batch)
        # Noise on the codes keeps the decoder sensible between them.
        loss = (decoder(codes + 0.03 * torch.randn_like(codes)) - batch).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return decoder, encoder(images).detach()


def picture(manifold: me.Manifold, codes: Tensor, clusters: me.KMeans, paths: me.Paths) -> Figure:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    me.plots.clusters(manifold, codes, clusters, ax=left)
    for line in paths.points.numpy():
        left.plot(line[:, 0], line[:, 1], color="black", linewidth=1)
    frames = manifold.immerse(paths.points[:, ::8]).unflatten(-1, (8, 8))
    right.imshow(frames.permute(0, 2, 1, 3).flatten(2).flatten(0, 1), cmap="gray_r")
    right.set(title="Decoded along the geodesics", xticks=[], yticks=[])
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dim", type=int)
    parser.add_argument("overrides", nargs="*")
    arguments = parser.parse_args()
    folder = Path(f"outputs/digits-{arguments.dim}")

    pixels, digits = load_digits(return_X_y=True)
    decoder, codes = train_autoencoder(torch.tensor(pixels / 16).float(), arguments.dim)
    manifold = me.from_immersion(decoder, [[-1, 1]] * arguments.dim)
    field = trained(manifold, arguments.overrides, folder, points=codes[400:])

    p, q = codes[:200], codes[200:400]
    true = me.shortest_path(manifold, p, q, starts=4, tolerance=1e-4).length
    error = (field.distance(p, q) - true).norm() / true.norm()
    print(
        f"Relative L2 error: {field.metrics['relative_l2']:.1e} as reported, "
        f"{error:.1e} between digits that training did not see"
    )
    clusters = me.KMeans(field, 10, n_init=3, random_state=0).fit(codes)
    straight = KMeans(10, n_init=3, random_state=0).fit(codes)
    scores = [adjusted_rand_score(digits, found.labels_) for found in (clusters, straight)]
    print(
        f"Adjusted Rand index with the true digits: "
        f"{scores[0]:.2f} geodesic, {scores[1]:.2f} Euclidean"
    )
    me.plots.save(
        picture(manifold, codes, clusters, field.geodesic(codes[:5], codes[5:10])),
        folder / "digits.png",
    )


if __name__ == "__main__":
    main()
