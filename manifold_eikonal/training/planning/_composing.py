"""Composing Hydra configs, and building the manifold that one describes."""

import difflib
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from manifold_eikonal._core import DataWarning, InputError, warn
from manifold_eikonal.geometry import ArrayLike, Manifold, space_of
from manifold_eikonal.io import (
    read_points_table,
)
from manifold_eikonal.training.planning._own_code import OwnCode, own_code, split_off_code
from manifold_eikonal.training.planning._settings import Settings, flattened, read_settings

EXTRA_GROUPS = ("logger", "callbacks")
_COMPOSING = threading.Lock()


def config_folder() -> Path:
    """configs/ is inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return next(
        base / "configs" for base in (package, package.parent) if (base / "configs").is_dir()
    )


def _nearest(name: str, known: Iterable[str]) -> str:
    near = difflib.get_close_matches(name, sorted(set(known) - {name}), 1, 0.75)
    return f" Did you mean {near[0]}?" if near else ""


def _known_keys(key: str) -> Iterator[str]:
    """The groups, the top config's keys, and those of the group that `key` seems to name."""
    folder = config_folder()
    groups = [own.name for own in folder.iterdir() if own.is_dir() and own.name != "experiment"]
    yield from [
        *groups,
        "experiment",
        *flattened(yaml.safe_load((folder / "train.yaml").read_text())),
    ]
    for group in difflib.get_close_matches(key.partition(".")[0], groups, 1):
        for file in (folder / group).glob("*.yaml"):
            yield from flattened(yaml.safe_load(file.read_text()) or {}, f"{group}.")


@contextmanager
def config_errors(building: str = "manifold") -> Iterator[None]:
    """Turn Hydra's and OmegaConf's errors into short ones."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        choices = f" Choose one of {', '.join(error.options)}." if error.options else ""
        hint = _nearest(name, error.options or ())
        raise InputError(f"Unknown {group or 'config'} {name!r}.{hint}{choices}") from None
    except InstantiationException as error:
        cause: BaseException = error
        while isinstance(cause, InstantiationException) and cause.__cause__:
            cause = cause.__cause__
        raise InputError(
            str(cause)
            if isinstance(cause, InputError)
            else f"Could not build the {building}: {error}"
        ) from None
    except yaml.YAMLError as error:
        raise InputError(
            f"A config is not valid YAML: {' '.join(str(error).split())}. Correct it."
        ) from None
    except MissingMandatoryValue as error:
        raise InputError(
            f"{error.full_key} has no value. Add {error.full_key}=... to the command."
        ) from None
    except (HydraException, OmegaConfBaseException) as error:
        message = " ".join(str(error).split("\n    full_key")[0].splitlines())
        if key := re.match(r"Could not override '([^']+)'", message):
            hint = _nearest(key[1], _known_keys(key[1]))
            message = (
                f"{key[1]} is no setting.{hint} To add a key, write +{key[1]}=."
                if hint
                else message
            )
        raise InputError(message) from None


def overrides_by_key(overrides: Sequence[str]) -> dict[str, str]:
    pairs = (override.lstrip("+~").partition("=") for override in overrides)
    return {key: value for key, _, value in pairs if not key.startswith(("hydra.", "hydra/"))}


def checked_overrides(overrides: Sequence[str] | str) -> list[str]:
    """Overrides for a manifold that is given in Python."""
    words = [overrides] if isinstance(overrides, str) else list(overrides)
    if any(key.split(".")[0] == "manifold" for key in overrides_by_key(words)):
        raise InputError("The manifold is the one given in Python: remove the manifold overrides.")
    return words


def compose_config(overrides: Sequence[str]) -> DictConfig:
    """The config of `train.py` with these overrides, even from inside another Hydra program."""
    # Hydra's `compose` would set its global state, which may be the caller's or another thread's.
    with _COMPOSING, config_errors():
        loader = ConfigLoaderImpl(create_config_search_path(str(config_folder())))
        config = loader.load_configuration("train", list(overrides), RunMode.RUN, from_shell=False)
    with open_dict(config):
        del config["hydra"]
    return config


def _plain_values(config: DictConfig) -> dict[str, Any]:
    others = ("manifold", "resume", "init_from", "points", *EXTRA_GROUPS)
    with config_errors():
        return {
            str(key): OmegaConf.to_container(config[key], resolve=True)
            if OmegaConf.is_config(config[key])
            else config[key]
            for key in config
            if key not in others
        }


def settings_of(config: DictConfig) -> Settings:
    split_off_code(values := _plain_values(config))
    return read_settings(values)


def code_of(config: DictConfig) -> OwnCode:
    with config_errors("config's class"):
        return own_code(split_off_code(_plain_values(config)))


def _built(given: Any) -> Manifold:
    if not isinstance(given, dict) or "_target_" not in given:
        raise InputError(
            "The manifold's config has no _target_. Name what makes it there, such as "
            "`_target_: manifold_eikonal.Peaks`."
        )
    # The constructors each have their own name for what they read first, which may be a file.
    is_ours = str(given["_target_"]).startswith("manifold_eikonal.from_")
    first: list[Any] = [str(given.pop(key)) for key in ("path", "u") if is_ours and key in given]
    if given["_target_"] == "manifold_eikonal.product":
        first = [_built(factor) for factor in given.pop("factors", None) or ()]
    manifold: Manifold = instantiate(given, *first, _convert_="all")
    space_of(manifold)
    return manifold


def manifold_of(config: DictConfig) -> Manifold:
    with config_errors():
        return _built(OmegaConf.to_container(config.manifold, resolve=True, throw_on_missing=True))


def points_of(config: DictConfig, manifold: Manifold, given: ArrayLike) -> ArrayLike:
    """The points given in Python, or those in the table that `points` names, or None."""
    if config.get("points") is None:
        return given
    if given is not None or not isinstance(config.points, str):
        raise InputError(
            "points= takes either an array in Python or one table's path as an override."
        )
    return read_points_table(manifold, config.points)[1]


def restore_extras(config: DictConfig, given: dict[str, str], saved: dict[str, str]) -> None:
    """Give a resumed run the options it had chosen, unless they are chosen anew.

    Only the options that ship with the package come back: a stored file must not name code to run.
    """
    for group in EXTRA_GROUPS:
        had = {key: value for key, value in saved.items() if key.split(".")[0] == group}
        if not had or any(key.split(".")[0] == group for key in given):
            continue
        shipped = {file.stem for file in (config_folder() / group).glob("*.yaml")}
        if set(had) == {group} and set(had[group].strip("[]").split(",")) <= shipped:
            config[group] = compose_config([f"{group}={had[group]}"])[group]
        else:
            warn(
                f"This run had its own {group} settings. Give them again to keep them.", DataWarning
            )
