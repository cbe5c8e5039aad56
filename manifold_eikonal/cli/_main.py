"""The command line's arguments, and the choice of command."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from typing import Any

from manifold_eikonal import __version__
from manifold_eikonal._core import require_ending, uncollected, writing
from manifold_eikonal.cli._console import ending_on_signals, plain_messages
from manifold_eikonal.geometry import whole_number
from manifold_eikonal.io import MARGINS, NODE_ENDINGS, SPACE_READERS, TABLE_ENDINGS

_PAIRS = "the columns of p, then of q (on a mesh, also two vertex numbers)"
_POINTS = "one point, or vertex number, in each row"
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# What some commands write beside tables.
_ENDINGS = {
    "matrix": (".npy",),
    "path": (".geojson",),
    "cluster": NODE_ENDINGS,
    "field": (".npy", ".tif", ".tiff", ".nc", ".nii", ".gz", *NODE_ENDINGS, *_PICTURES),
}


def _count(text: str) -> int:
    """A whole number of at least 0, which may be typed as 1e4."""
    try:
        return whole_number(float(text), "It", least=0, most=2**32 - 1)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give a whole number from 0 to {2**32 - 1}, not {text}"
        ) from None


def _command(
    commands: Any, name: str, module: str, summary: str, example: str
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=f"example:\n  manifold-eikonal {name} {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(module=module)
    return parser


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a run's folder, its model.pt, or a space's own file"
    )
    parser.add_argument(
        "--as", dest="kind_of_space", choices=list(SPACE_READERS), help="what that file holds"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="an option for reading that file, such as spacing=0.5 or radius=0.3",
    )


def _add_sources(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--source",
        action="append",
        default=[],
        metavar="X,Y",
        help="a point, or a vertex's number; repeat it for several",
    )
    parser.add_argument("--sources", metavar="FILE", help="a table of them, or a mask")
    parser.add_argument("--offsets", metavar="COLUMN", help="the distance at which each starts")
    parser.add_argument(
        "--towards", action="store_true", help="the way to the sources, not from them, as on foot"
    )
    parser.add_argument("--cutoff", type=float, help="the greatest distance of interest")


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--columns", metavar="A,B", help="the coordinate columns, by name or by number from 1"
    )
    parser.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', where the table leaves it open",
    )
    parser.add_argument(
        "--encoding", metavar="NAME", help="of a text table, such as cp1251, gbk or shift_jis"
    )
    parser.add_argument("--sheet", metavar="NAME", help="of a workbook, by name or number from 1")
    parser.add_argument(
        "--margins",
        choices=MARGINS[:2],
        help="whether a first row of 0,1,... is data (none) or a header",
    )


def _add_cloud(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cloud",
        metavar="FILE",
        help="a cloud's own file, whose labels and fields the result then carries",
    )


def _add_manifold(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--manifold",
        metavar="MODULE:NAME",
        help="a manifold written in Python, or a function that makes it",
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    _add_input(parser)
    _add_manifold(parser)
    parser.add_argument("--device", default="cpu", help="such as cuda or cuda:1 (default: cpu)")


def _query(
    commands: Any, name: str, summary: str, example: str, table: str
) -> argparse.ArgumentParser:
    plotting = name == "plot"
    parser = _command(
        commands, name, "_plot" if plotting else "_queries", summary, f"outputs/<run> {example}"
    )
    _add_model(parser)
    parser.add_argument(
        "table",
        metavar="TABLE",
        nargs="?" if plotting else None,
        help=f"text, .xlsx, .npy, or - for standard input: {table}",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="default: " + ("<kind>.png, or the next free name" if plotting else "standard output"),
    )
    _add_table_options(parser)
    if table != _POINTS:
        parser.add_argument(
            "--from-source",
            action="store_true",
            help="the table holds q alone (single-point models)",
        )
    if name in ("distance", "evaluate"):
        parser.add_argument(
            "--refine",
            action="store_true",
            help="shorten each path with the solver: slower, far more exact",
        )
    if name in ("distance", "evaluate", "matrix", "neighbors"):
        parser.add_argument(
            "--tolerance",
            type=float,
            help="a relative error, such as 5e-3: pairs that may be further off go to the solver",
        )
    if name in ("evaluate", "plot"):
        parser.add_argument(
            "--truth",
            metavar="COLUMN",
            help="true distances (default: 'distance', or else the last column)",
        )
    if name in ("mean", "cluster"):
        parser.add_argument("--weights", metavar="COLUMN", help="a column of weights")
    if name in ("mean", "cluster"):
        parser.add_argument(
            "--direction",
            choices=["to", "from", "both"],
            default="to",
            help="where costs differ by direction: which way the points travel (default: to)",
        )
    if name in ("cluster", "plot"):
        parser.add_argument(
            "-k",
            "--clusters",
            "--n-clusters",
            type=_count,
            default=5,
            help="number of clusters (default: 5)",
        )
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="manifold-eikonal",
        description="Learn the geodesic distance of a manifold, then query it.",
        epilog="examples:\n  manifold-eikonal train manifold=peaks\n"
        "  manifold-eikonal distance outputs/<run> pairs.csv",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("train", help="train a field, or a sweep of them")
    _query(
        commands,
        "distance",
        "add a distance column to a table of pairs",
        "pairs.csv -o out.csv",
        _PAIRS,
    )
    matrix = _query(
        commands,
        "matrix",
        "all distances among points, as bare CSV or .npy",
        "points.csv -o matrix.npy",
        _POINTS,
    )
    matrix.add_argument(
        "other", metavar="OTHER", nargs="?", help="a second table of points, for the columns"
    )
    neighbors = _query(
        commands,
        "neighbors",
        "each point's nearest neighbours, one row for each",
        "points.csv -k 10",
        _POINTS,
    )
    neighbors.add_argument(
        "other", metavar="QUERIES", nargs="?", help="find the neighbours of these points instead"
    )
    neighbors.add_argument(
        "-k", "--neighbors", type=_count, default=5, help="how many (default: 5)"
    )
    field = _command(
        commands,
        "field",
        "_whole",
        "the distance from everywhere to the nearest source, as .csv, .npy, .tif, .ply, .vtk, "
        ".gii or .png",
        "friction.tif --as cost --sources clinics.csv -o minutes.tif",
    )
    _add_model(field)
    _add_sources(field)
    _add_cloud(field)
    field.add_argument("--targets", metavar="TABLE", help="points, in place of the nodes")
    _add_table_options(field)
    field.add_argument("-o", "--output", metavar="FILE", help="default: standard output")
    path = _query(
        commands,
        "path",
        "shortest paths: a row for each of their points, or a .geojson file",
        "pairs.csv --points 33",
        _PAIRS,
    )
    path.add_argument(
        "-n",
        "--points",
        "--n-points",
        type=_count,
        default=65,
        help="points on each path (default: 65)",
    )
    path.add_argument("--no-refine", action="store_true", help="follow the field's flow only")
    mean = _query(
        commands, "mean", "the Fréchet mean of points", "points.csv --weights mass", _POINTS
    )
    mean.add_argument("--median", action="store_true", help="the geometric median instead")
    cluster = _query(
        commands,
        "cluster",
        "add a k-means cluster column to points, or colour a mesh as .ply or .vtk",
        "points.csv -k 5 --centres centres.csv",
        _POINTS,
    )
    cluster.add_argument("--centres", "--centers", metavar="FILE", help="also write the centres")
    cluster.add_argument(
        "--n-init", type=_count, default=6, help="runs to take the best of (default: 6)"
    )
    _add_cloud(cluster)
    cluster.add_argument("--seed", type=_count, default=0, help="(default: 0)")
    _query(
        commands,
        "evaluate",
        "score a model on true distances",
        "truth.csv",
        f"{_PAIRS}, then the distance",
    )
    info = _command(
        commands, "info", "_queries", "describe a model and its held-out error", "outputs/<run>"
    )
    _add_input(info)
    info.add_argument("--json", action="store_true", help="print JSON")
    export = _command(
        commands,
        "export",
        "_queries",
        "write a model for ONNX Runtime or for torch.export.load",
        "outputs/<run> -o field.onnx",
    )
    export.add_argument("model", metavar="MODEL", help="a run's folder, or its model.pt")
    export.set_defaults(kind_of_space=None, device="cpu")
    _add_manifold(export)
    export.add_argument("-o", "--output", metavar="FILE", required=True, help=".onnx or .pt2")
    export.add_argument(
        "--dtype",
        choices=["float32", "float64"],
        help="of the points (default: float32, unless they lie too far from the origin for it)",
    )
    plot = _query(
        commands,
        "plot",
        "draw a picture",
        "--kind distance --source=-1,2 -o field.png",
        "points or pairs to draw",
    )
    plot.add_argument(
        "--kind",
        choices=["distance", "paths", "curvature", "error", "mean", "clusters"],
        default="distance",
    )
    _add_sources(plot)
    summarize = _command(
        commands, "summarize", "_sweep", "turn a sweep into a table and a plot", "outputs/<sweep>"
    )
    summarize.add_argument("sweep", metavar="SWEEP", help="the sweep's folder")
    summarize.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="the table (default: SWEEP/summary.csv)",
    )
    summarize.add_argument("--plot", metavar="FILE", help="default: beside the table, as .png")
    return parser


def _outputs(arguments: argparse.Namespace) -> list[str]:
    """The files that were named for results, once their endings are checked."""
    own = {"plot": _PICTURES, "export": (".onnx", ".pt2")}.get(arguments.command)
    endings = {
        "output": own or (*TABLE_ENDINGS, *_ENDINGS.get(arguments.command, ())),
        "centres": TABLE_ENDINGS,
        "plot": _PICTURES,
    }
    named = {option: getattr(arguments, option, None) for option in endings}
    for option, path in named.items():
        require_ending(path, endings[option])
    return [path for path in named.values() if path not in (None, "-")]


def run_training(arguments: Sequence[str], prefix: Sequence[str] = ()) -> None:
    """The `train` command. Hydra is imported only now."""
    with uncollected():
        command = importlib.import_module("manifold_eikonal.cli._train")
    command.run_training(arguments, prefix)


def main(words: Sequence[str] | None = None) -> None:
    words = sys.argv[1:] if words is None else words
    with plain_messages():
        if words and words[0] == "train":
            return run_training(words[1:], ["train"])
        arguments = _parser().parse_args(words)
        # Imported late, so that each command loads only the libraries that it uses.
        module = importlib.import_module(f"manifold_eikonal.cli.{arguments.module}")
        with writing(_outputs(arguments)), ending_on_signals():
            getattr(module, arguments.command)(arguments)
    return None
