"""For `pytest --device cuda`: every run trains there, and every query is answered there."""

import dataclasses
import functools
from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import manifold_eikonal as me
from tests.examples import QUIET

aten = torch.ops.aten
_QUERIES = {
    me.DistanceField: ("distance", "cdist", "bounds", "flow", "log", "geodesic", "kneighbors"),
    me: ("shortest_path", "exp", "parallel_transport"),
}


def _moved(value, device):
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        own = {part.name: getattr(value, part.name) for part in dataclasses.fields(value)}
        return dataclasses.replace(value, **tree_map(lambda x: _moved(x, device), own))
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


class Waits(TorchDispatchMode):
    """Counts what an accelerator would wait for: values read, and tensors sent."""

    def __init__(self):
        super().__init__()
        self.found = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
        is_masked = func is aten.index.Tensor and any(x.dtype == torch.bool for x in tensors[1:-1])
        reads = func in (aten._local_scalar_dense.default, aten.nonzero.default) or is_masked
        is_sent = func is aten.lift_fresh.default or len({x.device for x in tensors}) > 1
        if reads or is_sent:
            self.found[str(func)] += 1
        return result
