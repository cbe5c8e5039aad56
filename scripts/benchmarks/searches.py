"""Score `shortest_path` above three dimensions, and time it beside another checkout.

python -m scripts.benchmarks.searches [CASE ...] [--pairs 1000] [--baseline CHECKOUT]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch

import manifold_eikonal as me
from scripts.problems.many_dimensions import KNOWN
from scripts.problems.measuring import markdown, timed


def _solve(case: str, file: Path) -> None:
    """Replace the pairs in `file` by their results. The roadmap is part of the time."""
    manifold, (p, q) = KNOWN[case].manifold(), torch.load(file)
    with warnings.catch_warnings(action="ignore"):
        paths, seconds = timed(lambda: me.shortest_path(manifold, p, q, 2))
    found = {part.name: getattr(paths, part.name) for part in fields(paths)}
    torch.save(found | {"seconds": seconds}, file)


def _solved_by(checkout: Path, case: str, pairs: tuple[torch.Tensor, ...]) -> dict[str, Any]:
    """In a new process, which takes the package from `checkout` and these scripts from here."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "scripts").symlink_to(Path(__file__).resolve().parents[1])
        torch.save(pairs, file := Path(folder, "pairs.pt"))
        command = [sys.executable, "-m", "scripts.benchmarks.searches", case, "--solve", str(file)]
        variables = {**os.environ, "PYTHONPATH": str(checkout.resolve())}
        subprocess.run(command, cwd=folder, env=variables, check=True)
        found: dict[str, Any] = torch.load(file)
    return found


def _row(case: str, name: str, found: dict[str, Any], true: torch.Tensor) -> dict[str, Any]:
    error = (found["length"] / true - 1).abs()
    wrong = error > 0.01
    row = {
        "case": case,
        "code": name,
        "mean error": float(error.mean()),
        "worst": float(error.max()),
        "over 1%": int(wrong.sum()),
        "of those, converged": int((wrong & found["converged"]).sum()),
        "seconds": found["seconds"],
    }
    if "thin" in found:
        flagged = found["thin"] | found["contested"]
        row |= {"flagged": int(flagged.sum()), "wrong and flagged": int((wrong & flagged).sum())}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(KNOWN), help=", ".join(KNOWN))
    parser.add_argument("--pairs", type=int, default=1000)
    parser.add_argument("--baseline", type=Path, help="a checkout of another release")
    parser.add_argument("--solve", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.solve:
        return _solve(arguments.cases[0], arguments.solve)
    checkouts = {"this": Path(__file__).parents[2], "baseline": arguments.baseline}
    rows = []
    for case in arguments.cases:
        p, q, true = KNOWN[case].truth(arguments.pairs)
        for name, checkout in checkouts.items():
            if checkout is not None:
                rows.append(_row(case, name, _solved_by(checkout, case, (p, q)), true))
    return print(markdown(rows))


if __name__ == "__main__":
    main()
