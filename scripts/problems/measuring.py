"""Reference tables, errors, timers and result tables for the benchmarks."""

import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

import manifold_eikonal as me

REFERENCE = Path(__file__).parents[1] / "reference"
Result = TypeVar("Result")


class Truth(NamedTuple):
    p: Tensor
    q: Tensor
    distance: Tensor


def read_truth(path: Path) -> Truth:
    table = torch.from_numpy(np.loadtxt(path, delimiter=",", skiprows=1))
    p, q = table[:, :-1].chunk(2, 1)
    return Truth(p, q, table[:, -1])


def found_in(folder: Path | None, name: str) -> Path:
    """The file of this name anywhere under the folder that --data gives."""
    files = [] if folder is None else sorted(folder.rglob(name))
    if not files:
        raise SystemExit(f"This needs {name}. Give a folder that holds it with --data.")
    return files[0]


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def trained(
    manifold: me.Manifold, overrides: Sequence[str], folder: Path, points: Tensor | None = None
) -> me.DistanceField:
    """Train into `folder`, or pick up the run that is already there."""
    if (folder / "checkpoints").exists():
        return me.fit(manifold, [f"resume='{folder}'"])
    return me.fit(manifold, overrides, folder, points=points)


def tolerance_scores(field: me.DistanceField, truth: Truth) -> dict[str, float]:
    """With `tolerance=5e-3`: the shares of pairs solved and left beyond it, and the worst error."""
    p, q, true = truth
    plain, checked = field.distance(p, q), field.distance(p, q, tolerance=5e-3)
    misses = (checked / true - 1).abs()[true > 0]
    return {
        "tolerance: solved": float((plain != checked).double().mean()),
        "tolerance: beyond": float((misses > 5e-3).double().mean()),
        "tolerance: worst": float(misses.max()),
    }


def remembered(file: Path, work: Callable[[], Any]) -> Any:
    """The JSON result of `work`, kept in `file` so that an interrupted script can go on."""
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(work(), indent=2))
    return json.loads(file.read_text())


def markdown(rows: Sequence[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return "" if value is None else str(value)
        return (
            f"{value:,.0f}"
            if abs(value) >= 100
            else f"{value:.3g}"
            if abs(value) >= 0.1
            else f"{value:.1e}"
        )

    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(key)) for key in columns] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"
