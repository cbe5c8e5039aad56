"""For `pytest --device cuda`: every run trains there, and every query is answered there."""

import dataclasses
import functools

import torch
from torch.utils._pytree import tree_leaves, tree_map

import manifold_eikonal as me
from tests.examples import QUIET

_QUERIES = {
    me.DistanceField: ("distance", "cdist", "bounds", "flow", "log", "geodesic", "kneighbors"),
    me: ("shortest_path", "exp", "parallel_transport"),
}


def _moved(value, device):
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **tree_map(lambda x: _moved(x, device), vars(value)))
    return value.to(device) if isinstance(value, torch.Tensor) else value


def _on_device(query, device):
    """Tensors go there, and the answer comes back, so that a test can hold it to its own values."""

    @functools.wraps(query)
    def moved(*arguments, **options):
        tensors = [x for x in (*arguments, *options.values()) if isinstance(x, torch.Tensor)]
        if not tensors or not all(x.is_cpu for x in tensors):
            return query(*arguments, **options)
        there = {id(x): x.to(device) for x in tensors}
        answer = query(
            *(there.get(id(x), x) for x in arguments),
            **{name: there.get(id(x), x) for name, x in options.items()},
        )
        for x in tree_leaves(getattr(answer, "length", answer)):
            assert x.device.type == device.type, f"{query.__name__} left its device."
        return tree_map(lambda x: _moved(x, "cpu"), answer)

    return moved


def use_device(device):
    if device.type != "cpu":
        QUIET.extend(["trainer.accelerator=gpu", f"trainer.devices=[{device.index or 0}]"])
    for owner, names in _QUERIES.items():
        for name in names:
            setattr(owner, name, _on_device(getattr(owner, name), device))
