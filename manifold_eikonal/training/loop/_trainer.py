"""Lightning's Trainer as a run needs it, and its failures in plain words."""

import functools
import logging
import os
import re
import signal
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException
from omegaconf import DictConfig

from manifold_eikonal._core import InputError, TrainingError, is_out_of_memory, say
from manifold_eikonal.training.cluster import nodes, require_matching_tasks, tasks
from manifold_eikonal.training.loop._callbacks import STOP_SIGNALS
from manifold_eikonal.training.loop._checkpoints import CheckpointFiles
from manifold_eikonal.training.loop._extras import callbacks_of, loggers_of
from manifold_eikonal.training.planning import accelerator_of, wants_several_ranks
from manifold_eikonal.training.runs import Run

# The ranks meet after every part of the preparation, but one may read a large input late.
_PATIENCE = timedelta(hours=2)
_LOST_RANK = re.compile(r"gloo|nccl|connection (reset|closed)|broken pipe", re.IGNORECASE)


def _tell_of_death(record: logging.LogRecord) -> bool:
    """Lightning's only word before it kills the other ranks is at a level that is silenced."""
    if found := re.search(r"rank: (\d+).*terminated with code (-?\d+)", record.getMessage()):
        say(f"error: Rank {found[1]} died with status {found[2]}, so the others are stopped.")
    return False


@contextmanager
def contained() -> Iterator[None]:
    """Silence Lightning's advice, and give the caller's signal handlers back afterwards."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    launcher = logging.getLogger("lightning.fabric.strategies.launchers.subprocess_script")
    launcher.setLevel(logging.INFO)
    launcher.addFilter(_tell_of_death)
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        launcher.removeFilter(_tell_of_death)
        launcher.setLevel(logging.NOTSET)
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)


def _environment(several: bool) -> list[Any]:
    """Left to itself, Lightning takes any SLURM job's tasks for the ranks, and requeues it."""
    if "SLURM_NTASKS" not in os.environ or "TORCHELASTIC_RUN_ID" in os.environ:
        return []
    if tasks() == 1 or not several:
        return [LightningEnvironment()]
    os.environ.update(SLURM_NTASKS=str(tasks()), SLURM_NTASKS_PER_NODE=str(tasks() // nodes()))
    return [SLURMEnvironment(auto_requeue=False)]


def make_trainer(run: Run, config: DictConfig, *own: Callback) -> Trainer:
    settings, callbacks = run.plan.settings.trainer, callbacks_of(config, run.folder)
    several = wants_several_ranks(settings)
    # Under SLURM, Lightning resumes from any hpc_ckpt file in this folder, so it is a new one.
    root = (run.folder or Path("outputs", uuid.uuid4().hex[:8])) / "lightning"
    if not several:
        # Lightning would take a task's number under SLURM for its rank, and log nothing.
        vars(rank_zero_only)["rank"] = 0
    try:
        make = functools.partial(
            Trainer,
            accelerator=accelerator_of(settings),
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            strategy=DDPStrategy(timeout=_PATIENCE)
            if several or settings.strategy == "ddp"
            else "auto",
            max_steps=run.plan.max_steps,
            max_epochs=-1,
            logger=loggers_of(config, run.folder) or False,
            callbacks=[*own, *callbacks],
            plugins=[CheckpointFiles(), *_environment(several)],
            default_root_dir=root,
            val_check_interval=settings.checkpoint_every_n_steps,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            log_every_n_steps=settings.log_every_n_steps,
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
            enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
            enable_model_summary=False,
        )
        trainer = make(**run.plan.code.trainer)
    except InputError:
        raise
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(
            f"The trainer cannot start here: {error} Use trainer=default for one CPU."
        ) from None
    if several:
        require_matching_tasks(trainer.num_devices, trainer.num_nodes)
    return trainer


@contextmanager
def plain_failures(run: Run, ranks: int) -> Iterator[None]:
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:
        # Lightning turns a Ctrl-C before the first step into an exit.
        raise error.__context__ or error from None
    except TrainingError:
        raise
    except (RuntimeError, MemoryError) as error:
        if is_out_of_memory(error):
            raise TrainingError(
                f"Out of memory. Lower sampler.batch_size, which is {run.plan.batch_size}; if that "
                "is not enough, lower model.width or model.hubs."
            ) from None
        lost = isinstance(error, torch.distributed.DistError) or _LOST_RANK.search(str(error))
        if ranks > 1 and lost:
            advice = "" if run.folder is None else f" Continue with resume={run.folder}."
            cause = str(error).strip().partition("\n")[0][:200]
            raise TrainingError(f"Another rank has stopped.{advice} ({cause})") from None
        raise
