"""The `train` command: Hydra's runs and sweeps."""

import contextlib
import functools
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from manifold_eikonal._atomic import write_text
from manifold_eikonal._errors import InputError, TrainingError
from manifold_eikonal.cli._console import explain, plain_messages, say
from manifold_eikonal.training import config_errors, config_folder, labels_of, train

_NO_DDP_SWEEP = (
    "A sweep cannot start several ranks for each job, because each rank would run the whole sweep "
    "again. Loop in the shell instead: for seed in 0 1; do manifold-eikonal train trainer=ddp "
    "seed=$seed; done. Or give each job one device: -m hydra/launcher=slurm trainer=gpu."
)


def _sweep_job(config: DictConfig, overrides: list[str], folder: Path) -> float:
    say(f"Job {folder.name}: {' '.join(overrides)}")
    if config.resume is not None:
        raise InputError("A sweep cannot resume. Resume each job alone: resume=<sweep>/<job>.")
    try:
        return float(
            train(config, overrides, folder, ddp_refusal=_NO_DDP_SWEEP).metrics["relative_l2"]
        )
    except Exception as error:
        # Hydra goes on with the other jobs, and raises this at the end.
        with contextlib.suppress(OSError):
            if not (folder / "checkpoints").exists() or not isinstance(error, InputError):
                failure = {"overrides": labels_of(overrides), "error": explain(error)}
                write_text(folder / "failure.json", json.dumps(failure, indent=2))
        if os.environ.get("MANIFOLD_EIKONAL_TRACEBACK"):
            raise
        say(f"Job {folder.name} failed: {explain(error)}")
        raise TrainingError(f"Job {folder} failed: {explain(error)}") from None


def _job(command: list[str], config: DictConfig) -> float:
    """Train, and return the held-out error for Hydra's sweepers."""
    # Lightning starts further ranks by running this again.
    sys.argv = command
    # Lets a _target_ name a module in the working folder, as it can with python train.py.
    sys.path.append(str(Path.cwd()))
    runtime = HydraConfig.get()
    folder, overrides = Path(runtime.runtime.output_dir), list(runtime.overrides.task)
    if runtime.mode == RunMode.MULTIRUN:
        return _sweep_job(config, overrides, folder)
    # Hydra has made the folder, which is only wanted once a run claims it.
    with contextlib.suppress(OSError):
        if "LOCAL_RANK" not in os.environ or config.resume is not None:
            folder.rmdir()
    field = train(config, overrides, folder)
    if int(os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0"))) == 0:
        say(f"Model: {Path(config.resume or folder) / 'model.pt'}")
    return float(field.metrics["relative_l2"])


def run_training(arguments: Sequence[str], prefix: Sequence[str] = ()) -> None:
    """`prefix` holds the words of the command that come before Hydra's `arguments`."""
    # Hydra wants its overrides together, and Lightning adds more at the end.
    ordered = sorted(
        arguments, key=lambda word: word[:1] == "~" or ("=" in word and word[0] != "-")
    )
    task = functools.partial(_job, [sys.argv[0], *prefix, *ordered])
    sys.argv = [sys.argv[0], *ordered]
    os.environ["HYDRA_FULL_ERROR"] = "1"

    @hydra.main(config_path=str(config_folder()), config_name="train", version_base="1.3")
    def job(config: DictConfig) -> float:
        return task(config)

    with plain_messages(), config_errors():
        job()
