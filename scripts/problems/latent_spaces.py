"""Decoders of scikit-learn's digits, of different widths, activations and latent dimensions."""

from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import manifold_eikonal as me
from scripts.problems.measuring import Truth

# The first codes are kept from the field's training.
UNSEEN = 400


class Design(NamedTuple):
    """`noise` on the codes in training keeps a decoder sensible between them."""

    dim: int
    hidden: tuple[int, ...] = (32,)
    activation: type[nn.Module] = nn.Tanh
    noise: float = 0.03
    learning_rate: float = 5e-3


DESIGNS = {
    "tanh-8": Design(8),
    "silu-6": Design(6, (64, 64), nn.SiLU, 0.1, 2e-3),
    "softplus-7": Design(7, (128,), nn.Softplus, 0.05, 2e-3),
    "tanh-16": Design(16, (64,)),
    "tanh-32": Design(32, (64,)),
}


def train_autoencoder(design: Design, steps: int = 2000) -> tuple[nn.Module, Tensor]:
    """A smooth decoder, and the images' codes `(n, dim)` in [-1, 1]."""
    images = torch.tensor(load_digits().data / 16).float()
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Linear(64, 64), nn.Softplus(), nn.Linear(64, design.dim), nn.Tanh())
    decoder, size = nn.Sequential(), design.dim
    for width in design.hidden:
        decoder.extend([nn.Linear(size, width), design.activation()])
        size = width
    decoder.extend([nn.Linear(size, 64), nn.Sigmoid()])
    optimizer = torch.optim.Adam(
        [*encoder.parameters(), *decoder.parameters()], design.learning_rate
    )
    for _ in range(steps):
        batch = images[torch.randint(len(images), (256,))]
        codes = encoder(batch)
        loss = (decoder(codes + design.noise * torch.randn_like(codes)) - batch).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return decoder, encoder(images).detach()


def latent_space(design: Design | str) -> tuple[me.Manifold, Tensor]:
    design = DESIGNS[design] if isinstance(design, str) else design
    decoder, codes = train_autoencoder(design)
    return me.from_immersion(decoder, [[-1, 1]] * design.dim), codes


def unseen_truth(manifold: me.Manifold, codes: Tensor, pairs: int = UNSEEN // 2) -> Truth:
    """Pairs of codes that training does not see, by the solver with no field."""
    rows, (p, q) = torch.arange(pairs), codes[:UNSEEN].double().chunk(2)
    p, q = p[(rows - rows // len(p)) % len(p)], q[rows % len(q)]
    return Truth(p, q, me.shortest_path(manifold, p, q, 2, tolerance=1e-5).length)
