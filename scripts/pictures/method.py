"""The figure of anchor paths, hubs and the early exit, from a default run on peaks.

python -m scripts.pictures.method RUN [--output FILE]
"""

import argparse
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal.fields import DistanceModel, model_of
from manifold_eikonal.geometry import graph_of
from manifold_eikonal.training.supervision import SampleStore

_P, _Q = torch.tensor([[-2.2, -1.2], [1.0, 0.9]], dtype=torch.float64)


def _label(ax: Axes, point: Tensor, name: str, colour: str = "black") -> None:
    ax.plot(*point, "o", color=colour)
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.8}
    ax.annotate(
        name, tuple(point.tolist()), (6, 6), textcoords="offset points", color=colour, bbox=box
    )


def _draw_anchors(ax: Axes, model: DistanceModel, run: Path) -> None:
    samples = SampleStore(run / "checkpoints").read(model.space)
    assert samples is not None
    anchors = samples.anchors
    lines = model.space.domain.from_unit(anchors[:: len(anchors) // 120, :, :2])
    ax.plot(*lines.permute(2, 1, 0), color="C0", linewidth=0.7)
    longest = lines[(lines[:, 0] - lines[:, -1]).norm(dim=1).argmax()]
    ax.plot(*longest.T, ".-", color="C3")
    _label(ax, longest[3], "p")
    _label(ax, longest[11], "q")
    ax.set_title("Any two nodes of an anchor path\nare a pair of known distance")


def _draw_hubs(ax: Axes, field: me.DistanceField, model: DistanceModel) -> None:
    assert model.hubs is not None
    record = model.hubs.record
    places = graph_of(model.space).hub_sites(record["layout"]).places
    assert places is not None
    hubs = torch.from_numpy(places)[record["table"].argmin(0)]
    from_p, from_q = field.distance(_P, hubs), field.distance(_Q, hubs)
    on_the_way, in_line = hubs[(from_p + from_q).argmin()], hubs[(from_p - from_q).argmax()]
    ax.plot(*hubs.T, ".", color="C0", markersize=2.5)
    ax.plot(*field.geodesic(_P, in_line).points.T, "--", color="C2")
    ax.plot(*field.geodesic(_P, _Q).points.T, color="C3", linewidth=2)
    _label(ax, on_the_way, "gives U", "C3")
    _label(ax, in_line, "gives L", "C2")
    _label(ax, _P, "p")
    _label(ax, _Q, "q")
    ax.set_title("A hub on the path gives the upper bound,\nand one in line with it the lower")


def _draw_exit(ax: Axes, model: DistanceModel, grid: Tensor) -> None:
    assert model.hubs is not None and model.early_exit is not None
    source, targets = model.encode(_Q), model.encode(grid)
    bounds = model.hubs.bounds(source.located, targets.located)
    share = model.early_exit(*bounds, model.pairs(source, targets).chord())[1]
    ax.imshow(share.T, "Oranges", origin="lower", extent=(-3, 3, -3, 3), vmax=1.5)
    _label(ax, _Q, "q")
    ax.set_title("From q, only the orange points\nneed the network")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--output", default="docs/images/method.png")
    arguments = parser.parse_args()
    field = me.load(arguments.run)
    model = model_of(field, _P)
    grid, figure = model.space.domain.lattice(240), Figure((11, 4.4), layout="constrained")
    panels = figure.subplots(1, 3)
    for ax in panels:
        ax.contour(*field.manifold.immerse(grid).unbind(-1), 14, colors="0.8", linewidths=0.6)
        ax.set(aspect="equal", xticks=[], yticks=[])
    _draw_anchors(panels[0], model, arguments.run)
    _draw_hubs(panels[1], field, model)
    _draw_exit(panels[2], model, grid)
    me.plots.save(figure, arguments.output)


if __name__ == "__main__":
    main()
