"""The state of one run, and the files in its folder."""

import dataclasses
import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from omegaconf import OmegaConf
from torch import Tensor

from manifold_eikonal._atomic import write_tensors, write_text
from manifold_eikonal._errors import InputError
from manifold_eikonal.fields import FORMAT_VERSION
from manifold_eikonal.geometry import Manifold, Space, space_of
from manifold_eikonal.io import interpreting, read_record
from manifold_eikonal.manifolds import describe, rebuild
from manifold_eikonal.training._settings import Settings, read_settings
from manifold_eikonal.training._survey import Survey

_RUN_FORMAT = "manifold-eikonal run"
_SAMPLES_FORMAT = "manifold-eikonal sample set"
_CHECKPOINT_FORMAT = "manifold-eikonal checkpoint"


class CheckpointFiles(TorchCheckpointIO):
    """Checkpoints are written whole or not at all, and read as tensors and plain values only."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_tensors(path, {"format": _CHECKPOINT_FORMAT, "version": FORMAT_VERSION, **checkpoint})

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_record(path, _CHECKPOINT_FORMAT)


def require_unused(folder: Path) -> None:
    if any((folder / name).exists() for name in ("checkpoints", "model.pt", "metrics.json")):
        raise InputError(
            f"{folder} already holds a run, which is never overwritten. Choose another "
            f"hydra.run.dir, or continue that run with resume={folder}."
        )


@dataclass
class Run:
    """`labels` are the overrides that tell this run from others in a sweep."""

    manifold: Manifold
    settings: Settings
    survey: Survey
    folder: Path | None
    labels: dict[str, str]
    anchors: Tensor | None = None
    held_out: Tensor | None = None
    first_step: int = 0
    resumed: bool = False
    started: float = dataclasses.field(default_factory=time.monotonic)

    @property
    def space(self) -> Space:
        return space_of(self.manifold)

    @property
    def source(self) -> Tensor | None:
        given = self.settings.source
        return None if given is None else torch.tensor(given, dtype=torch.float64)

    @property
    def max_steps(self) -> int:
        return self.settings.trainer.max_steps or 0

    @property
    def batch_size(self) -> int:
        return self.settings.sampler.batch_size or 0

    @property
    def checkpoint(self) -> Path | None:
        return None if self.folder is None else self.folder / "checkpoints" / "last.ckpt"

    def claim_folder(self) -> None:
        """Take the folder, and write what a resumed run needs in order to start again."""
        if self.folder is None or self.resumed:
            return
        require_unused(self.folder)
        (self.folder / "checkpoints").mkdir(parents=True)
        settings = dataclasses.asdict(self.settings)
        content = {
            "manifold": describe(self.manifold),
            "settings": settings,
            "survey": dataclasses.asdict(self.survey),
            "labels": self.labels,
        }
        self._write("run.pt", _RUN_FORMAT, content)
        write_text(
            self.folder / "config.yaml",
            OmegaConf.to_yaml({"manifold": repr(self.manifold), **settings}),
        )
        self.save_metrics({"finished": False, "overrides": self.labels})

    def save_samples(self) -> None:
        self._write(
            "samples.pt", _SAMPLES_FORMAT, {"anchors": self.anchors, "held_out": self.held_out}
        )

    def _write(self, name: str, kind: str, content: dict[str, Any]) -> None:
        if self.folder is not None:
            write_tensors(
                self.folder / "checkpoints" / name,
                {"format": kind, "version": FORMAT_VERSION, **content},
            )

    def save_metrics(self, metrics: dict[str, Any]) -> None:
        if self.folder is not None:
            write_text(self.folder / "metrics.json", json.dumps(metrics, indent=2) + "\n")

    @classmethod
    def reopen(cls, folder: Path, manifold: Manifold | None) -> "Run":
        saved = folder / "checkpoints"
        if not (saved / "run.pt").is_file():
            raise InputError(
                f"{folder} is not a run's folder: it has no checkpoints/run.pt. Check the path."
            )
        record = read_record(saved / "run.pt", _RUN_FORMAT)
        with interpreting(saved):
            settings, survey = read_settings(record["settings"]), Survey(**record["survey"])
            run = cls(
                rebuild(record["manifold"], manifold),
                settings,
                survey,
                folder,
                dict(record["labels"]),
                resumed=True,
            )
            if (saved / "samples.pt").exists():
                samples = read_record(saved / "samples.pt", _SAMPLES_FORMAT)
                run.anchors, run.held_out = samples["anchors"], samples["held_out"]
            if (saved / "last.ckpt").exists():
                checkpoint = read_record(saved / "last.ckpt", _CHECKPOINT_FORMAT)
                run.first_step = int(checkpoint["global_step"])
                run.started -= float(checkpoint["seconds"])
        return run
