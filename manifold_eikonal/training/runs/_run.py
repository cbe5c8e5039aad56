"""A run's folder: claiming it, writing to it, and opening it again."""

import dataclasses
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from omegaconf import OmegaConf
from torch import Tensor

from manifold_eikonal._core import (
    CHECKPOINT_FORMAT,
    MODEL_FORMAT,
    RUN_FORMAT,
    InputError,
    write_record,
    write_text,
)
from manifold_eikonal.geometry import Manifold
from manifold_eikonal.io import interpreting, read_record
from manifold_eikonal.spaces import describe, rebuild
from manifold_eikonal.training.cluster import tasks, tasks_advice
from manifold_eikonal.training.planning import Draft, OwnCode, Plan, Settings, Survey, read_settings
from manifold_eikonal.training.supervision import Samples, SampleStore

# What a run writes, beside checkpoints/ and the logs that get new names.
_FILES = (
    "model.pt",
    "metrics.json",
    "config.yaml",
    "hparams.yaml",
    "metrics.csv",
    "figures/distance.png",
    "figures/error.png",
)


def _taken(folder: Path) -> InputError:
    shared = f" If it is another task's: {tasks_advice()}." if tasks() > 1 else ""
    return InputError(
        f"{folder} already holds a run, which is never overwritten. Choose another "
        f"hydra.run.dir, or continue that run with resume={folder}.{shared}"
    )


def require_unused(folder: Path) -> None:
    """A run that ended before it had made anything leaves its folder free."""
    if (folder / "factor-0").exists():
        raise _taken(folder)
    saved = {file.name for file in folder.glob("checkpoints/[!.]*")} - {"lock"}
    if saved - {"run.pt"} or (saved and (folder / "model.pt").exists()):
        raise _taken(folder) if holds_run(folder) else _not_ours(folder / "checkpoints")
    if not saved and (
        own := next((folder / name for name in _FILES if (folder / name).exists()), None)
    ):
        raise _not_ours(own)


def _not_ours(path: Path) -> InputError:
    return InputError(
        f"{path} is there already, and is not replaced. Choose another hydra.run.dir or run_dir."
    )


def holds_run(folder: Path) -> bool:
    return (folder / "checkpoints" / "run.pt").is_file()


def run_record(folder: Path) -> dict[str, Any]:
    """What the run in this folder was started with. Its `named_overrides` are the overrides."""
    if not holds_run(folder):
        raise InputError(
            f"{folder} is not a run's folder: it has no checkpoints/run.pt. Check the path."
        )
    record = read_record(folder / "checkpoints" / "run.pt", RUN_FORMAT)
    with interpreting(folder / "checkpoints"):
        return {**record, "labels": dict(record["labels"])}


class Start(NamedTuple):
    """What a run takes over from an earlier one."""

    weights: dict[str, Tensor]
    samples: Samples

    @classmethod
    def of(cls, folder: Path, plan: Plan) -> "Start":
        samples = SampleStore(folder / "checkpoints").read(plan.space)
        if samples is None or not (folder / "model.pt").exists():
            raise InputError(
                f"{folder} has no model.pt or no checkpoints/samples.pt to start from. If it was "
                f"stopped early, finish it with resume={folder}."
            )
        return cls(read_record(folder / "model.pt", MODEL_FORMAT)["weights"], samples)


def require_own_code(record: dict[str, Any], code: OwnCode, groups: Sequence[str]) -> None:
    if missing := [k for k in record.get("code", ()) if k in groups and k not in code.groups]:
        given = [f"+{k}={v}" for k, v in record["labels"].items() if k.split(".")[0] in missing]
        raise InputError(
            f"This run had its own {' and '.join(missing)}, which a stored run never builds by "
            f"itself. Give those overrides again: {' '.join(given)}"
        )


@dataclass
class Run:
    plan: Plan
    folder: Path | None
    first_step: int = 0
    resumed: bool = False
    finished: bool = False
    # The manifold's config, if one made it, and the settings before any was chosen.
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)
    asked: Settings | None = None
    start: Start | None = None

    @property
    def checkpoint(self) -> Path | None:
        return None if self.folder is None else self.folder / "checkpoints" / "last.ckpt"

    @property
    def store(self) -> SampleStore:
        return SampleStore(self.checkpoint and self.checkpoint.parent)

    @contextmanager
    def owned(self) -> Iterator[None]:
        """Hold the folder, which the system frees however the process ends."""
        if self.folder is None:
            yield
            return
        if not self.resumed:
            require_unused(self.folder)
        (self.folder / "checkpoints").mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / "checkpoints" / "lock", blocking=False)
        try:
            lock.acquire()
        except Timeout:
            shared = f" If it is another task's: {tasks_advice()}." if tasks() > 1 else ""
            raise InputError(
                f"{self.folder} holds a run that is still going. Stop it first, or choose another "
                f"hydra.run.dir.{shared}"
            ) from None
        except NotImplementedError:
            # Some clusters' file systems have no locks.
            pass
        try:
            if not self.resumed:
                require_unused(self.folder)
                self._write_start(self.folder)
            yield
        finally:
            lock.release()

    def _write_start(self, folder: Path) -> None:
        """What a resumed run needs in order to start again."""
        settings = dataclasses.asdict(self.plan.settings)
        content = {
            "manifold": describe(self.plan.manifold),
            "settings": settings,
            "survey": dataclasses.asdict(self.plan.survey),
            "asked": self.asked and dataclasses.asdict(self.asked),
            "code": self.plan.code.groups,
            "labels": self.plan.named_overrides,
            "points": None if self.plan.coverage is None else self.plan.coverage.points,
        }
        write_record(folder / "checkpoints" / "run.pt", RUN_FORMAT, content)
        write_text(
            folder / "config.yaml",
            OmegaConf.to_yaml({"manifold": self.arguments or repr(self.plan.manifold), **settings}),
        )
        self.save_metrics({"finished": False, "overrides": self.plan.named_overrides})

    def save_metrics(self, metrics: dict[str, Any]) -> None:
        if self.folder is not None:
            write_text(self.folder / "metrics.json", json.dumps(metrics, indent=2) + "\n")

    @classmethod
    def reopen(
        cls,
        folder: Path,
        record: dict[str, Any],
        manifold: Manifold | None,
        code: OwnCode,
        **trainer: Any,
    ) -> "Run":
        """With these settings of the `trainer` in place of the saved ones."""
        saved = folder / "checkpoints"
        require_own_code(record, code, OwnCode._fields)
        with interpreting(saved):
            settings, survey = read_settings(record["settings"]), Survey(**record["survey"])
            settings = replace(settings, trainer=replace(settings.trainer, **trainer))
            manifold = rebuild(record["manifold"], manifold)
            plan = Plan(
                manifold,
                points=record["points"],
                _draft=Draft(settings, record["labels"], survey, code),
            )
            run = cls(plan, folder, resumed=True)
            if (saved / "last.ckpt").exists():
                checkpoint = read_record(saved / "last.ckpt", CHECKPOINT_FORMAT)
                run.first_step = int(checkpoint["global_step"])
                last = (checkpoint["cooling"] or [plan.max_steps])[-1]
                run.finished = run.first_step >= last
        if run.first_step == 0 and (earlier := record["labels"].get("init_from")):
            run.start = Start.of(Path(earlier.strip("'\"")).expanduser(), plan)
        return run
