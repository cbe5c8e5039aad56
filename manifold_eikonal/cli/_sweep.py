"""The `summarize` command: a sweep as a table and a plot."""

import json
from argparse import Namespace
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from manifold_eikonal._core import InputError, say
from manifold_eikonal.io import is_number, write_table
from manifold_eikonal.plots import save

_RESULTS = ("relative_l2", "median_relative_error", "max_relative_error", "steps", "seconds")
_TITLE = "The summary of a sweep"


def _read_job(folder: Path) -> dict[str, Any]:
    job: dict[str, Any] = {"job": folder.name, "overrides": {}}
    for file in (folder / "metrics.json", folder / "failure.json"):
        try:
            job |= json.loads(file.read_text()) if file.exists() else {}
        except (ValueError, TypeError):
            job["error"] = f"{file.name} is damaged"
    job["status"] = (
        "finished"
        if job.get("finished")
        else f"failed: {job['error']}"
        if "error" in job
        else "unfinished"
    )
    return job


def _chart(jobs: list[dict[str, Any]], varied: list[str]) -> Figure:
    """Error, averaged over seeds, against one setting; a line for each choice of the others."""
    keys = [key for key in varied if key != "seed"] or varied or ["job"]
    numeric = [key for key in keys if all(is_number(job["overrides"].get(key, "")) for job in jobs)]
    across = (numeric or keys)[-1]
    lines: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for job in jobs:
        place = job["overrides"].get(across, job["job"])
        label = " ".join(f"{key}={job['overrides'].get(key)}" for key in keys if key != across)
        lines[label][float(place) if across in numeric else place].append(job["relative_l2"])
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    figure.set_label(_TITLE)
    ax = figure.add_subplot(xlabel=across, ylabel="relative L2 error", yscale="log")
    for label, errors in lines.items():
        places = sorted(errors)
        (line,) = ax.plot(places, [fmean(errors[place]) for place in places], "o-", label=label)
        for place in places:
            ax.plot(
                [place] * len(errors[place]), errors[place], ".", color=line.get_color(), alpha=0.5
            )
    if any(lines):
        ax.legend()
    return figure


def _unless_another(file: Path, mark: bytes, option: str) -> Path:
    """A file that the user did not name replaces only an earlier summary, which has the `mark`."""
    if file.expanduser().is_file() and mark not in file.expanduser().read_bytes()[:4096]:
        raise InputError(f"{file} is there already, and is no summary. Name a file with {option}.")
    return file


def summarize(arguments: Namespace) -> None:
    sweep = Path(arguments.sweep).expanduser()
    table = arguments.output or _unless_another(
        sweep / "summary.csv", b"steps,seconds,status\n", "-o"
    )
    plot = arguments.plot or _unless_another(
        Path(table).with_suffix(".png"), _TITLE.encode(), "--plot"
    )
    folders = {
        file.parent for name in ("metrics.json", "failure.json") for file in sweep.glob(f"*/{name}")
    }
    if not folders:
        raise InputError(
            f"{sweep} holds no runs. Give the folder of a sweep, such as outputs/sweep_<time>."
        )
    jobs = [_read_job(folder) for folder in sorted(folders, key=lambda f: (len(f.name), f.name))]
    keys = dict.fromkeys(key for job in jobs for key in job["overrides"])
    varied = [key for key in keys if len({job["overrides"].get(key) for job in jobs}) > 1]
    header = ["job", *varied, *_RESULTS, "status"]
    rows = [
        [(job["overrides"] if name in varied else job).get(name, "") for name in header]
        for job in jobs
    ]
    write_table(None, header, rows)
    write_table(table, header, rows)
    if finished := [job for job in jobs if job["status"] == "finished"]:
        save(_chart(finished, varied), plot)
        best = min(finished, key=lambda job: job["relative_l2"])
        say(f"The best is {sweep / best['job']}, at a relative L2 of {best['relative_l2']:.2e}.")
    say(f"Wrote {table}" + (f" and {plot}" if finished else ""))
