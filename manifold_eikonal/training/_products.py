"""A product's run: one run for each factor, each in a folder of its own."""

import copy
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from manifold_eikonal._core import say, write_text
from manifold_eikonal.fields import DistanceField, ProductField, errors, trial_pairs_of
from manifold_eikonal.geodesics import solved_paths
from manifold_eikonal.geometry import ArrayLike, Manifold, Request, draw_joined_pairs, space_of
from manifold_eikonal.spaces import Product
from manifold_eikonal.training.cluster import is_first_rank
from manifold_eikonal.training.planning import points_of

_SCORED_PAIRS = 256
# Trains a factor from its config, folder and points.
Trainer = Callable[[DictConfig, Path | None, Manifold, Tensor | None], DistanceField]


def holds_factors(folder: Path) -> bool:
    return (folder / "factor-0").is_dir()


@torch.no_grad()
def _scores(field: ProductField, points: Tensor | None) -> dict[str, Any]:
    space, generator = space_of(field.manifold), torch.Generator().manual_seed(_SCORED_PAIRS)
    count = min(_SCORED_PAIRS, *(own.metrics["pairs"] for own in field.factors))
    p, q = draw_joined_pairs(space.points, space.points.draw, count, generator, field.source)
    if points is not None or any(own.space.data is not None for own in space.factors):
        # These lie around the data, and the first are far apart.
        p, q = (x[: _SCORED_PAIRS // 4] for x in trial_pairs_of(field))
    true = solved_paths(space, p, q, space.solver, Request(tolerance=1e-5)).length
    return errors(field.distance(p, q), true) | {"pairs": len(p), "truth": "solver"}


def trained_product(
    product: Product,
    config: DictConfig,
    named_overrides: dict[str, str],
    folder: Path | None,
    points: ArrayLike,
    train: Trainer,
) -> DistanceField:
    space, fields, given = (
        space_of(product),
        list[DistanceField](),
        points_of(config, product, points),
    )
    data = None if given is None else space.points.checked(given, "points")
    source = None if config.source is None else space.points.checked(list(config.source), "source")
    for k, (manifold, (_, columns, _)) in enumerate(
        zip(product.factors, space.factors, strict=True)
    ):
        own, name = copy.deepcopy(config), f"factor-{k}"
        own.points = own.resume = None
        own.source = None if source is None else source[columns].tolist()
        own.init_from = config.init_from and str(Path(str(config.init_from)) / name)
        twins = [f for f in fields if space_of(f.manifold).spec == (space_of(manifold).spec or {})]
        if twins and data is None and source is None:
            fields.append(twins[0])
        else:
            some = None if data is None else data[..., columns]
            fields.append(train(own, folder and folder / name, manifold, some))
    field = ProductField(product, fields, {})
    field.metrics = _scores(field, data) | {
        "steps": sum(own.metrics["steps"] for own in set(fields)),
        "seconds": sum(own.metrics["seconds"] for own in set(fields)),
        "finished": all(own.metrics["finished"] for own in fields),
        "overrides": named_overrides,
    }
    if is_first_rank() and folder is not None:
        field.save(folder / "model.pt")
        write_text(folder / "metrics.json", json.dumps(field.metrics, indent=2) + "\n")
    if is_first_rank() and config.trainer.enable_progress_bar:
        say(f"The product's relative L2 error is {field.metrics['relative_l2']:.2e}.")
    return field
