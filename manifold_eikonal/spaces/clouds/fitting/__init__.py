"""From points to their subspace, dimension, noise and support."""

from manifold_eikonal.spaces.clouds.fitting._dimension import shape_of
from manifold_eikonal.spaces.clouds.fitting._fitting import (
    FitOptions,
    estimated_noise,
    fitted_support,
    support_of,
)
from manifold_eikonal.spaces.clouds.fitting._layers import layer_gap
from manifold_eikonal.spaces.clouds.fitting._stability import Stability, stability_of
from manifold_eikonal.spaces.clouds.fitting._subspace import Subspace, signal_subspace

__all__ = [
    "FitOptions",
    "Stability",
    "Subspace",
    "estimated_noise",
    "fitted_support",
    "layer_gap",
    "shape_of",
    "signal_subspace",
    "stability_of",
    "support_of",
]
