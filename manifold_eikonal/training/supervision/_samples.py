"""What the solver makes for a run, and where it is kept."""

import shutil
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core import SAMPLES_FORMAT, write_record
from manifold_eikonal.fields import Hubs, packed_hubs, unpacked_hubs
from manifold_eikonal.geometry import Space
from manifold_eikonal.io import interpreting, read_record


class HeldOut(NamedTuple):
    """Pairs `(n, dim)`, their `distance`, if it `converged`, and the `graph_length` or NaN."""

    p: Tensor
    q: Tensor
    distance: Tensor
    converged: Tensor
    graph_length: Tensor


def split_held_out(rows: Tensor) -> HeldOut:
    p, q = rows[:, :-3].chunk(2, 1)
    return HeldOut(p, q, *rows[:, -3:].unbind(1))


class Samples(NamedTuple):
    """`anchors` are paths `(n, 17, 2 dim + 1)`, and a held-out row is a `HeldOut`.

    `labels` are as `table_labels` gives them.
    """

    anchors: Tensor
    held_out: Tensor
    close_held_out: Tensor
    hubs: Hubs | None
    close_radius: float
    labels: Tensor | None

    @property
    def all_held_out(self) -> HeldOut:
        return split_held_out(torch.cat([self.held_out, self.close_held_out]))


class SampleStore(NamedTuple):
    """With a `folder`, samples outlive the process, and so do the parts that they are made of."""

    folder: Path | None = None

    def save(self, samples: Samples) -> None:
        if self.folder is not None:
            hubs = packed_hubs(None if samples.hubs is None else samples.hubs.record)
            write_record(
                self.folder / "samples.pt", SAMPLES_FORMAT, samples._asdict() | {"hubs": hubs}
            )
        self.drop_parts()

    def read(self, space: Space) -> Samples | None:
        if self.folder is None or not (file := self.folder / "samples.pt").exists():
            return None
        record = read_record(file, SAMPLES_FORMAT)
        with interpreting(file):
            hubs = unpacked_hubs(record["hubs"])
            record["hubs"] = None if hubs is None else Hubs(space, hubs)
            return Samples(*(record[name] for name in Samples._fields))

    def drop_parts(self) -> None:
        if self.folder is not None:
            shutil.rmtree(self.folder / "parts", ignore_errors=True)

    def save_part(self, name: str, value: Any) -> None:
        if self.folder is not None:
            write_record(self.folder / f"parts/{name}.pt", SAMPLES_FORMAT, {"value": value})

    def part(self, name: str) -> Any:
        """What an earlier sitting saved under this name, or None."""
        if self.folder is None or not (file := self.folder / f"parts/{name}.pt").exists():
            return None
        return read_record(file, SAMPLES_FORMAT)["value"]
