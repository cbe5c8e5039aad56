"""Variational autoencoders of COIL-20's pictures, of 32 x 32 pixels.

The pictures are by Nene, Nayar and Murase (1996), in the form of Deng Cai's `COIL20.mat`.
"""

from collections.abc import Callable
from pathlib import Path

import torch
from scipy.io import loadmat
from torch import Tensor, nn

_PIXELS = 1024
# The weight of the prior, against the squared error summed over a picture.
_PRIOR_WEIGHT = 0.1


def _dense(dim: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Linear(dim, 128), nn.SiLU()),
        *(nn.Linear(128, 256), nn.SiLU()),
        *(nn.Linear(256, _PIXELS), nn.Sigmoid()),
    )


def _convolutional(dim: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Linear(dim, 512), nn.ELU(), nn.Unflatten(1, (32, 4, 4))),
        *(nn.ConvTranspose2d(32, 16, 4, 2, 1), nn.GELU()),
        *(nn.ConvTranspose2d(16, 8, 4, 2, 1), nn.GELU()),
        *(nn.ConvTranspose2d(8, 1, 4, 2, 1), nn.Sigmoid(), nn.Flatten()),
    )


# Each decoder's maker and its latent dimensions.
DECODERS: dict[str, tuple[Callable[[int], nn.Module], int]] = {
    "dense": (_dense, 16),
    "convolutional": (_convolutional, 12),
}


def train_vae(pictures_file: Path, name: str, steps: int = 2000) -> tuple[nn.Module, Tensor]:
    """A decoder, and the pictures' codes `(n, dim)` in random order, which lie within [-5, 5]."""
    content = loadmat(pictures_file)
    pictures = torch.tensor(content["X" if "X" in content else "fea"]).float()
    torch.manual_seed(0)
    make, dim = DECODERS[name]
    encoder = nn.Sequential(nn.Linear(_PIXELS, 256), nn.SiLU(), nn.Linear(256, 2 * dim))
    decoder = make(dim)
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 2e-3)
    for _ in range(steps):
        batch = pictures[torch.randint(len(pictures), (128,))]
        mean, log_variance = encoder(batch).chunk(2, 1)
        codes = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        divergence = (mean.square() + log_variance.exp() - log_variance - 1).sum() / 2
        loss = (decoder(codes) - batch).square().sum() + _PRIOR_WEIGHT * divergence
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    means = encoder(pictures[torch.randperm(len(pictures))]).detach()[:, :dim]
    return decoder.eval(), means.clamp(-5, 5)
