"""The loggers and callbacks that a config names."""

from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger
from omegaconf import DictConfig, OmegaConf

from manifold_eikonal._core import InputError
from manifold_eikonal.training.planning import config_errors


def _built(config: DictConfig, group: str, kind: type, folder: Path | None) -> list[Any]:
    """A group holds one `_target_`, or several under names of their own."""
    with config_errors(group):
        given: Any = config.get(group) and OmegaConf.to_container(config[group], resolve=True)
        if given and not isinstance(given, dict):
            raise InputError(f"{group} must be a config with a _target_, not {given!r}.")
        built = []
        for entry in filter(None, [given] if not given or "_target_" in given else given.values()):
            if isinstance(entry, dict) and entry.get("save_dir", "") is None:
                if folder is None:
                    continue
                entry["save_dir"] = str(folder)
            built.append(instantiate(entry, _convert_="all") if isinstance(entry, dict) else entry)
            if not isinstance(built[-1], kind):
                raise InputError(f"Each _target_ in {group} must make a Lightning {kind.__name__}.")
    return built


def loggers_of(config: DictConfig, folder: Path | None) -> list[Logger]:
    """A `save_dir` of null is the run's folder; without a folder, that logger is left out."""
    return _built(config, "logger", Logger, folder)


def callbacks_of(config: DictConfig, folder: Path | None) -> list[Callback]:
    return _built(config, "callbacks", Callback, folder)
