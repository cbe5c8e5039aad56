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
from manifold_eikonal.training._slurm import NOTICE, folder_named_after_job, is_first_rank
from manifold_eikonal.training._train import fit, train

__all__ = [
    "NOTICE",
    "Batch",
    "EikonalDataModule",
    "EikonalModule",
    "Plan",
    "config_errors",
    "config_folder",
    "curvature_samples",
    "fit",
    "folder_named_after_job",
    "is_first_rank",
    "keyed_generator",
    "labels_of",
    "terrain_from_config",
    "train",
]
