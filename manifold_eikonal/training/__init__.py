"""Training a field: settings, samples, losses, and the Lightning run."""

from manifold_eikonal.training._config import (
    compose_config,
    config_errors,
    config_folder,
    terrain_from_config,
)
from manifold_eikonal.training._data import Batch
from manifold_eikonal.training._module import EikonalModule
from manifold_eikonal.training._plan import build_model
from manifold_eikonal.training._run import Run
from manifold_eikonal.training._samplers import curvature_samples, keyed_generator
from manifold_eikonal.training._train import fit, labels_of, train

__all__ = [
    "Batch",
    "EikonalModule",
    "Run",
    "build_model",
    "compose_config",
    "config_errors",
    "config_folder",
    "curvature_samples",
    "fit",
    "keyed_generator",
    "labels_of",
    "terrain_from_config",
    "train",
]
