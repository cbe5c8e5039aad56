"""What a config says beyond plain settings: a user's classes, and Lightning's own arguments.

A stored run keeps none of this, as it must never name code to run.
"""

import dataclasses
import difflib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hydra.utils import instantiate

from manifold_eikonal._core import InputError
from manifold_eikonal.training.planning._settings import OptimizerSettings, TrainerSettings

CODE_GROUPS = ("scheduler", "network", "module")
# The run needs these for itself.
_TAKEN = {"self", "logger", "callbacks", "plugins", "default_root_dir", "enable_checkpointing"}
_SLIP = 0.9
Maker = Callable[..., Any] | None


class OwnCode(NamedTuple):
    """Each maker takes what the run supplies: `params`, `optimizer`, `n_features` or `plan`."""

    optimizer: Maker = None
    scheduler: Maker = None
    network: Maker = None
    module: Maker = None
    trainer: Mapping[str, Any] = {}

    @property
    def groups(self) -> list[str]:
        return [name for name, given in self._asdict().items() if given]


def _taken_from(group: Any, settings: type, allowed: Callable[[str], bool]) -> dict[str, Any]:
    known = {field.name for field in dataclasses.fields(settings)}
    keys = [key for key in group if key not in known] if isinstance(group, dict) else []
    return {key: group.pop(key) for key in keys if allowed(key)}


def _is_lightnings(key: str) -> bool:
    # Imported late, as that takes seconds. A key that is nearly one of ours is a slip.
    if difflib.get_close_matches(key, TrainerSettings.__annotations__, 1, _SLIP):
        return False
    from lightning import Trainer

    return key in set(inspect.signature(Trainer.__init__).parameters) - _TAKEN


def split_off_code(values: dict[str, Any]) -> dict[str, Any]:
    """Take the entries of `OwnCode` out of a config's plain values."""
    code = {group: values.pop(group, None) for group in CODE_GROUPS}
    code["trainer"] = _taken_from(values.get("trainer"), TrainerSettings, _is_lightnings)
    optimizer = values.get("optimizer")
    if isinstance(optimizer, dict) and optimizer.get("name") == "custom":
        code["optimizer"] = _taken_from(optimizer, OptimizerSettings, bool)
    return code


def own_code(entries: dict[str, Any]) -> OwnCode:
    makers = {
        group: own for group, own in entries.items() if own is not None and group != "trainer"
    }
    for group, own in makers.items():
        if not isinstance(own, dict) or own.get("_target_", "???") == "???":
            raise InputError(f"{group} needs a class, as in +{group}._target_=module.Class.")
        makers[group] = instantiate(own, _partial_=True, _convert_="all")
    return OwnCode(**makers, trainer=entries["trainer"])
