"""Score fields on the latent spaces of several decoders.

python -m scripts.benchmarks.decoders [DESIGN ...] [--set OVERRIDE ...]
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from manifold_eikonal.fields import errors
from scripts.problems.latent_spaces import DESIGNS, UNSEEN, latent_space, unseen_truth
from scripts.problems.measuring import markdown, remembered, trained


def _row(name: str, overrides: list[str], output: Path, pairs: int) -> dict[str, Any]:
    manifold, codes = latent_space(name)
    field = trained(manifold, overrides, output / name, codes[UNSEEN:])
    p, q, true = unseen_truth(manifold, codes, pairs)
    # Either search may find a route that the other misses.
    true = true.minimum(field.distance(p, q, refine=True))
    return {
        "decoder": name,
        "error": errors(field.distance(p, q), true)["relative_l2"],
        "reported": field.metrics["relative_l2"],
        "tolerance=1e-3": errors(field.distance(p, q, tolerance=1e-3), true)["relative_l2"],
        "anchors": field.metrics["anchors"],
        "steps": field.metrics["steps"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help=", ".join(DESIGNS))
    parser.add_argument("--set", nargs="+", default=[], metavar="OVERRIDE")
    parser.add_argument("--pairs", type=int, default=UNSEEN // 2, help="to score on")
    parser.add_argument("--output", type=Path, default=Path("outputs/decoders"))
    arguments = parser.parse_args()
    measure = partial(_row, overrides=arguments.set, output=arguments.output, pairs=arguments.pairs)
    files = {name: arguments.output / f"{name}.json" for name in arguments.designs}
    print(markdown([remembered(file, partial(measure, name)) for name, file in files.items()]))


if __name__ == "__main__":
    main()
