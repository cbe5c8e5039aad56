"""What the solver makes for a run, and where it is kept."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._atomic import write_tensors
from manifold_eikonal.fields import FORMAT_VERSION
from manifold_eikonal.io import read_record

_FORMAT = "manifold-eikonal sample set"


@dataclass
class Samples:
    """`anchors` are paths `(n, 17, 2 dim + 1)`. A row of `held_out` is a `HeldOut`.

    With a `folder`, they outlive the process.
    """

    anchors: Tensor | None = None
    held_out: Tensor | None = None
    folder: Path | None = None

    def save(self) -> None:
        if self.folder is not None:
            content: dict[str, Any] = {"anchors": self.anchors, "held_out": self.held_out}
            write_tensors(
                self.folder / "samples.pt",
                {"format": _FORMAT, "version": FORMAT_VERSION, **content},
            )

    @classmethod
    def read(cls, folder: Path) -> "Samples":
        if not (folder / "samples.pt").exists():
            return cls(folder=folder)
        record = read_record(folder / "samples.pt", _FORMAT)
        held_out = record["held_out"]
        if record["version"] == 1:
            held_out = torch.nn.functional.pad(held_out, (0, 1), value=torch.nan)
        return cls(record["anchors"], held_out, folder)


class HeldOut(NamedTuple):
    """Pairs `(n, dim)`, their `distance`, if it `converged`, and the graph's `opinion` or NaN."""

    p: Tensor
    q: Tensor
    distance: Tensor
    converged: Tensor
    opinion: Tensor


def split_held_out(rows: Tensor) -> HeldOut:
    p, q = rows[:, :-3].chunk(2, 1)
    return HeldOut(p, q, *rows[:, -3:].unbind(1))
