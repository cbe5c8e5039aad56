"""Bringing a stored record of any version to today's. No other code knows a version.

An old model must keep its distances. So whatever a newer release would derive in another way, such
as a mesh's repair, is derived here as it was then, and put into the record.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from manifold_eikonal._core import (
    CHECKPOINT_FORMAT,
    FORMAT_VERSION,
    MODEL_FORMAT,
    RUN_FORMAT,
    SAMPLES_FORMAT,
    Array,
    InputError,
    checksum_of,
)
from manifold_eikonal.fields import packed_hubs
from manifold_eikonal.geometry import Manifold
from manifold_eikonal.spaces import Surface, evened, mesh_spec, repaired, surface_of, welded

Record = dict[str, Any]

_GRIDS = ("heights", "image", "speeds", "costs", "tensors", "wind", "walking")
# What each setting was before a run could choose it.
_SETTINGS = {
    "model": {"hubs": 0, "hub_features": 0, "close_pairs": False, "early_exit": False},
    "trainer": {"patience": 0, "compile": False},
    "anchors": {"close_share": 0.0, "rounds": 1, "routes": 0},
}


def _surface_of_version_2(vertices: Array, faces: Array, weld: bool) -> tuple[Surface, list[str]]:
    """T-junctions stayed open, what touches was joined, and slivers were halved."""
    same = welded(vertices, faces) if weld else np.arange(len(vertices))
    surface, notes = repaired(vertices, same[faces], weld=False)
    return evened(surface._replace(numbers=surface.numbers[same]), thin=0.0), notes


def _spec(spec: Record) -> Record:
    spec = dict(spec)
    # Version 1 used the spline throughout, as if no node were sharp.
    if spec["kind"] in _GRIDS and not spec.pop("limited", False):
        spec["sharp"] = torch.zeros(1, dtype=torch.uint8)
    if spec["kind"] == "mesh":
        repair = surface_of if spec.pop("junctions", False) else _surface_of_version_2
        del spec["kind"]
        spec = {"kind": "mesh", **mesh_spec(**spec, repair=repair)[0]}
    return spec


def _description(manifold: Record) -> Record:
    spec = manifold["recipe"]
    before: Record = {"facts": {}, "constraints": None, "axis_maps": []}
    return {**before, **manifold, "recipe": spec and _spec(spec)}


def _hubs(hubs: Record | None) -> Record | None:
    if hubs is None:
        return None
    is_lattice = hubs["layout"].keys() & {"shape", "factors"}
    layout = {"spline": False, **hubs["layout"]} if is_lattice else hubs["layout"]
    hubs = {"grouped": False, "early_exit": None, **hubs, "layout": layout}
    return packed_hubs(hubs) if "table" in hubs else hubs


def _field(field: Record) -> Record:
    weights = field["weights"]
    content = b"".join(weights[name].numpy().tobytes() for name in sorted(weights))
    if "checksum" in field and hashlib.sha256(content).hexdigest() != field["checksum"]:
        raise ValueError("the weights do not match their checksum")
    return {
        "close_radius": 0.0,
        "doubt": None,
        "cover": None if field.get("points") is None else {"points": field["points"]},
        **{name: part for name, part in field.items() if name != "points"},
        "architecture": {"gated": False, "hub_features": 0, **field["architecture"]},
        "hubs": _hubs(field.get("hubs")),
    }


def _model(model: Record) -> Record:
    return {**_field(model), "manifold": _description(model["manifold"])}


def _run(run: Record) -> Record:
    given = run["settings"]
    settings = given | {name: before | given[name] for name, before in _SETTINGS.items()}
    return {"points": None, **run, "settings": settings, "manifold": _description(run["manifold"])}


def _samples(samples: Record) -> Record:
    if "value" in samples:
        return samples
    held_out = samples["held_out"]
    if samples["version"] == 1:
        held_out = torch.nn.functional.pad(held_out, (0, 1), value=torch.nan)
    return {
        "close_radius": 0.0,
        "labels": None,
        **samples,
        "hubs": _hubs(samples.get("hubs")),
        "held_out": held_out,
        "close_held_out": samples.get("close_held_out", held_out[:0]),
    }


def _without_idle_weight(optimizer: Record) -> Record:
    """A flat torus has no use for `log_reach`, which was listed first and never got a state."""
    (group,), state = optimizer["param_groups"], optimizer["state"]
    if 0 in state:
        return optimizer
    return {
        "state": {number - 1: part for number, part in state.items()},
        "param_groups": [{**group, "params": group["params"][:-1]}],
    }


def _checkpoint(checkpoint: Record) -> Record:
    weights = checkpoint["state_dict"]
    checkpoint = {"cooling": None, "seconds": 0.0, "hubs": None, "close_radius": None, **checkpoint}
    teachers = checkpoint.pop("teachers", [])
    checkpoint["callbacks"] = {**checkpoint.get("callbacks", {}), "Rounds": {"teachers": teachers}}
    if "model.lift.periods" in weights and "optimizer_states" in checkpoint:
        checkpoint["optimizer_states"] = [
            *map(_without_idle_weight, checkpoint["optimizer_states"])
        ]
    return checkpoint


def _metric_at_mean(pca: Record) -> Array:
    # Imported late, as it loads scikit-learn.
    from manifold_eikonal.statistics import Dataset

    field, around = pca["field"], pca["mean_"][None]
    if not isinstance(getattr(field, "manifold", getattr(field, "__self__", field)), Manifold):
        # A bare function's metric is estimated by steps that suit the data's spread.
        around = np.vstack(
            [around, around + pca["explained_variance_"] ** 0.5 @ pca["components_"]]
        )
    data = Dataset(field, around)
    return data.metric(data.points[:1])[0].numpy()


def _pickle(record: Record) -> Record:
    record = dict(record)
    if "recipe" in record:
        record["recipe"] = _spec(record["recipe"])
    elif "field" in record:
        record["field"] = {**record["field"], "record": _field(record["field"]["record"])}
    elif "function" in record.get("code", ()):
        code = record["code"] = dict(record["code"])
        code["metric" if code.pop("is_metric") else "immersion"] = code.pop("function")
    elif "state" in record:
        state = record["state"] = dict(record["state"])
        if "max_iter" in state:
            state.setdefault("direction", "to")
        if "components_" in state and "_metric" not in state:
            state["_metric"] = _metric_at_mean(state)
    return record


_UPGRADES: dict[str | None, Callable[[Record], Record]] = {
    MODEL_FORMAT: _model,
    RUN_FORMAT: _run,
    SAMPLES_FORMAT: _samples,
    CHECKPOINT_FORMAT: _checkpoint,
    None: _pickle,
}


def upgrade(record: Record, name: str = "This file") -> Record:
    """The `record` of a model, a run, its samples, a checkpoint or a pickle, as it is made today.

    `stored_version` says what it was. Damage is a ValueError, and errors call the record `name`.
    """
    # An estimator's state does not say, and nor did the checkpoints of a user's own Trainer.
    version = record.get("version", 5)
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade manifold-eikonal to a newer release."
        )
    if version < 6:
        record = _UPGRADES[record.get("format")](record)
    elif "checksum" in record and record["checksum"] != checksum_of(record):
        raise ValueError("its content does not match its checksum")
    kept = {key: value for key, value in record.items() if key != "checksum"}
    return {"stored_version": version, **kept, "version": FORMAT_VERSION}
