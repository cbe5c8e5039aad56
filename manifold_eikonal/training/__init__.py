"""Training a field: settings, samples, losses, and the Lightning run."""

from manifold_eikonal.training._config import (
    config_errors,
    config_folder,
    labels_of,
    terrain_from_config,
)
from manifold_eikonal.training._data import Batch, EikonalDataModule
from manifold_eikonal.training._module import EikonalModule
from manifold_eikonal.training._plan import Plan
from manifold_eikonal.training._samplers import curvature_samples, keyed_generator
from manifold_eikonal.training._train import fit, train

__all__ = [
    "Batch",
    "EikonalDataModule",
    "EikonalModule",
    "Plan",
    "config_errors",
    "config_folder",
    "curvature_samples",
    "fit",
    "keyed_generator",
    "labels_of",
    "terrain_from_config",
    "train",
]
