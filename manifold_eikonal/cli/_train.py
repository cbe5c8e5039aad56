"""The `train` command: Hydra's runs and sweeps."""

import contextlib
import functools
import json
import logging
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from manifold_eikonal._core import InputError, TrainingError, say, write_text
from manifold_eikonal.cli._console import explain, plain_messages, plain_warnings
from manifold_eikonal.cli._own_modules import allow_imports
from manifold_eikonal.training import (
    NOTICE,
    config_errors,
    config_folder,
    folder_named_after_job,
    is_first_rank,
    overrides_by_key,
    own_gpu,
    train,
)

_NO_DDP_SWEEP = (
    "A sweep cannot start several ranks for each job, because each rank would run the whole sweep "
    "again. Loop in the shell instead: for seed in 0 1; do manifold-eikonal train trainer=ddp "
    "seed=$seed; done. Or give each job one GPU: -m hydra/launcher=joblib trainer=gpu. Or let "
    "SLURM start the ranks: -m hydra/launcher=slurm hydra.launcher.tasks_per_node=<devices>."
)


class _WithoutPreamble:
    """A stream that drops the line which Hydra puts before every error."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return 0 if text.startswith("Error executing job with") else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def _on_a_free_gpu(config: DictConfig, sweep: Path) -> Iterator[None]:
    """For a job that asks for one GPU of several. SLURM hands them out by itself."""
    trainer = config.trainer
    wants_one = trainer.accelerator != "cpu" and trainer.devices == 1
    if not wants_one or "SLURM_JOB_ID" in os.environ or torch.cuda.device_count() < 2:
        yield
        return
    with own_gpu(sweep) as number:
        trainer.devices = [number]
        yield


def _is_a_search(runtime: Any) -> bool:
    """Whether the sweeper chooses its own values, as Optuna does, and would stop at a failure."""
    return "BasicSweeper" not in str(runtime.sweeper.get("_target_"))


def _sweep_job(config: DictConfig, overrides: list[str], folder: Path) -> float:
    say(f"Job {folder.name}: {' '.join(overrides)}")
    if config.resume is not None:
        raise InputError(
            "A sweep takes no resume=. To go on, repeat its command with hydra.sweep.dir=<sweep>."
        )
    try:
        with _on_a_free_gpu(config, Path(HydraConfig.get().sweep.dir)):
            field = train(config, overrides, folder, ddp_refusal=_NO_DDP_SWEEP, carry_on=True)
        (folder / "failure.json").unlink(missing_ok=True)
        return float(field.metrics["relative_l2"])
    except Exception as error:
        # Hydra goes on with the other jobs, and raises this at the end.
        with contextlib.suppress(OSError):
            if not (folder / "checkpoints").exists() or not isinstance(error, InputError):
                failure = {"overrides": overrides_by_key(overrides), "error": explain(error)}
                write_text(folder / "failure.json", json.dumps(failure, indent=2))
        if os.environ.get("MANIFOLD_EIKONAL_TRACEBACK"):
            raise
        say(f"Job {folder.name} failed: {explain(error)}")
        if _is_a_search(HydraConfig.get()) and not isinstance(error, InputError):
            return math.inf
        raise TrainingError(f"Job {folder} failed: {explain(error)}") from None


def _dotted_names(value: Any) -> Iterator[str]:
    """All in a config that may name a module's object, and is no file."""
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _dotted_names(part)
    elif (
        isinstance(value, str)
        and re.fullmatch(r"\w{1,99}(\.\w{1,99})+", value)
        and not Path(value).exists()
    ):
        yield value


def _refuse_hidden_configs(runtime: Any) -> None:
    """Hydra looks in --config-dir last, so it would pass over a file that is named as ours is."""
    folders = [Path(own.path) for own in runtime.config_sources if own.provider == "command-line"]
    for name in (f"{group}/{choice}.yaml" for group, choice in runtime.choices.items()):
        for file in (folder / name for folder in folders if (config_folder() / name).is_file()):
            if file.is_file() and not file.samefile(config_folder() / name):
                raise InputError(f"{file} has the name of a built-in config. Rename it.")


def _job(command: list[str], config: DictConfig) -> float:
    """Train, and return the held-out error for Hydra's sweepers."""
    # Lightning starts further ranks by running this again.
    sys.argv = command
    runtime = HydraConfig.get()
    # Under hydra.job.chdir, so that relative paths keep their meaning.
    os.chdir(runtime.runtime.cwd)
    _refuse_hidden_configs(runtime.runtime)
    allow_imports(_dotted_names(OmegaConf.to_container(config)))
    folder, overrides = Path(runtime.runtime.output_dir), list(runtime.overrides.task)
    if runtime.mode == RunMode.MULTIRUN:
        if runtime.job.num == 0 and is_first_rank():
            again = f"If interrupted, repeat the command with hydra.sweep.dir={runtime.sweep.dir}"
            listing = f"To list the trials so far: manifold-eikonal summarize {runtime.sweep.dir}"
            say(listing if _is_a_search(runtime) else again)
        # A launcher's worker is another process.
        with plain_warnings():
            return _sweep_job(config, overrides, folder)
    try:
        field = train(config, overrides, folder)
    finally:
        # Hydra has made the folder. It is still empty if the run failed early or lies elsewhere.
        with contextlib.suppress(OSError):
            folder.rmdir()
    if is_first_rank():
        say(f"Model: {Path(config.resume or folder) / 'model.pt'}")
    return float(field.metrics["relative_l2"])


class _BestTrial(logging.Handler):
    """Optuna's sweeper logs its result, and our config switches Hydra's logging off."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("Best"):
            say(record.getMessage())


_BEST_TRIAL = _BestTrial()


def run_training(arguments: Sequence[str], prefix: Sequence[str] = ()) -> None:
    """`prefix` holds the words of the command that come before Hydra's `arguments`."""
    # Hydra wants its overrides together, and Lightning adds more at the end.
    ordered = sorted(
        arguments, key=lambda word: word[:1] == "~" or ("=" in word and word[0] != "-")
    )
    # Or it would take the first override for its own optional value.
    ordered = [
        "--info=all" if word in ("--info", "-i") and "=" in after else word
        for word, after in zip(ordered, [*ordered[1:], ""], strict=False)
    ]
    task = functools.partial(_job, [sys.argv[0], *prefix, *ordered])
    sys.argv = [sys.argv[0], *ordered]
    os.environ["HYDRA_FULL_ERROR"] = "1"

    sweepers = logging.getLogger("hydra_plugins.hydra_optuna_sweeper")
    sweepers.setLevel(logging.INFO)
    sweepers.addHandler(_BEST_TRIAL)

    @hydra.main(config_path=str(config_folder()), config_name="train", version_base="1.3")
    def job(config: DictConfig) -> float:
        return task(config)

    with (
        plain_messages(),
        config_errors(),
        contextlib.redirect_stderr(_WithoutPreamble(sys.stderr)),
        folder_named_after_job(ordered),
        NOTICE.heeded(),
    ):
        job()
