"""A model as tensors and plain values: the content of a model file."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal.fields.hubs import Hubs, packed_hubs, unpacked_hubs
from manifold_eikonal.fields.model._architecture import CUSTOM_NETWORK, Architecture
from manifold_eikonal.fields.model._model import DistanceModel
from manifold_eikonal.fields.network import Lift, NetworkFactory, UserNetwork
from manifold_eikonal.geometry import Manifold
from manifold_eikonal.spaces import describe

# Overrides that may hold a path, an account or a key.
_PRIVATE = ("manifold.", "points", "resume", "init_from", "logger", "callbacks")


def _learned_parts(
    model: DistanceModel,
    source: Tensor | None,
    metrics: dict[str, Any],
    cover: dict[str, Tensor] | None,
) -> dict[str, Any]:
    weights = {name: value.detach().cpu().clone() for name, value in model.state_dict().items()}
    return {
        "architecture": dataclasses.asdict(model.architecture),
        "weights": weights,
        "source": None if source is None else source.tolist(),
        "metrics": metrics,
        "hubs": None if model.hubs is None else packed_hubs(model.hubs.record),
        "close_radius": model.close_radius,
        "doubt": model.error_estimator,
        "cover": cover,
    }


def shareable(metrics: dict[str, Any]) -> dict[str, Any]:
    if "overrides" not in metrics:
        return metrics
    given = metrics["overrides"].items()
    return metrics | {"overrides": {k: v for k, v in given if not k.startswith(_PRIVATE)}}


def to_record(
    model: DistanceModel,
    source: Tensor | None,
    metrics: dict[str, Any],
    cover: dict[str, Tensor] | None,
) -> dict[str, Any]:
    """The content of a model file, which people share: what distances need, and no more."""
    manifold = describe(model.lift.manifold)
    if (spec := manifold["recipe"]) and spec["kind"] == "points":
        manifold["recipe"] = spec | {"labels": None, "extras": None}
    return {"manifold": manifold, **_learned_parts(model, source, shareable(metrics), cover)}


def model_parts(
    model: DistanceModel,
    source: Tensor | None,
    metrics: dict[str, Any],
    cover: dict[str, Tensor] | None,
) -> dict[str, Any]:
    """The arguments of `field_from_parts`: the record, and what a file leaves to Python."""
    return {
        "record": _learned_parts(model, source, metrics, cover),
        "manifold": model.lift.manifold,
        "network": model.network.inner if isinstance(model.network, UserNetwork) else None,
    }


def model_from_record(
    record: dict[str, Any], manifold: Manifold, network: NetworkFactory | None
) -> DistanceModel:
    weights = record["weights"]
    architecture = Architecture(**record["architecture"])
    if architecture.network != CUSTOM_NETWORK and max(
        architecture.depth, architecture.head_depth
    ) > len(weights):
        raise ValueError("the architecture does not match the weights")
    lifting = {name.removeprefix("lift."): value for name, value in weights.items()}
    lift = Lift(manifold, lifting)
    # On the meta device, so that a false size allocates nothing and no random number is drawn.
    with torch.device("meta" if network is None else "cpu"):
        model = DistanceModel(architecture, lift, network)
    model.load_state_dict(weights, assign=True)
    if (hubs := unpacked_hubs(record["hubs"])) is not None:
        model.hubs = Hubs(model.space, hubs)
    model.close_radius = float(record["close_radius"])
    model.error_estimator = record["doubt"]
    return model
