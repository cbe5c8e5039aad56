"""Training a field: settings, samples, losses, and the Lightning run."""

from manifold_eikonal.training._config import terrain_from_config
from manifold_eikonal.training._train import fit, train
from manifold_eikonal.training.cluster import NOTICE, folder_named_after_job, is_first_rank
from manifold_eikonal.training.loop import Batch, EikonalDataModule, EikonalModule
from manifold_eikonal.training.planning import Plan, config_errors, config_folder, overrides_by_key
from manifold_eikonal.training.supervision import curvature_samples, keyed_generator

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
    "overrides_by_key",
    "terrain_from_config",
    "train",
]
