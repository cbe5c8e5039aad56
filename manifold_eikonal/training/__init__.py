"""Training a field: settings, samples, losses, and the Lightning run."""

import importlib
from typing import TYPE_CHECKING, Any

from manifold_eikonal.training._config import terrain_from_config
from manifold_eikonal.training._train import fit, train
from manifold_eikonal.training.cluster import NOTICE, folder_named_after_job, is_first_rank, own_gpu
from manifold_eikonal.training.planning import Plan, config_errors, config_folder, overrides_by_key
from manifold_eikonal.training.supervision import curvature_samples, keyed_generator

if TYPE_CHECKING:
    from manifold_eikonal.training.loop import Batch, EikonalDataModule, EikonalModule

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
    "own_gpu",
    "terrain_from_config",
    "train",
]


def __getattr__(name: str) -> Any:
    """Lightning's classes, on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.loop"), name)


def __dir__() -> list[str]:
    return __all__
