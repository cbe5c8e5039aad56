"""Regenerate the paper's results as figures and a table, with its recipe and with the default.

python -m scripts.benchmarks.reproduce [--size cpu|paper] [--parts PART ...] [OVERRIDE ...]

Finished runs and parts are kept in the output folder, so the same command resumes.
"""

import argparse
import functools
import warnings
from pathlib import Path

import manifold_eikonal as me
from manifold_eikonal._core import write_text
from scripts.benchmarks.paper_results import PARTS, Study
from scripts.problems.measuring import markdown, remembered


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", help="for every run, such as trainer=gpu")
    parser.add_argument("--size", choices=["cpu", "paper"], default="cpu")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--output", type=Path, help="default: outputs/paper-<size>")
    arguments = parser.parse_args()
    # The paper's recipe is expected to be poor at CPU size, and the table says how poor.
    warnings.simplefilter("ignore", me.AccuracyWarning)
    output = arguments.output or Path(f"outputs/paper-{arguments.size}")
    rows = []
    for name in arguments.parts:
        results = {}
        for recipe in ("paper", "default"):
            study = Study(recipe, arguments.size, output / recipe, arguments.overrides)
            results[recipe] = remembered(
                study.folder / f"{name}.json", functools.partial(PARTS[name], study)
            )
        rows += [
            {"result": key, "paper recipe": value, "default": results["default"][key]}
            for key, value in results["paper"].items()
        ]
    write_text(output / "results.md", markdown(rows))
    print(markdown(rows))


if __name__ == "__main__":
    main()
