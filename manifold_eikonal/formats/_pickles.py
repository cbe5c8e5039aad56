"""Pickles that name one function, `manifold_eikonal._unpickle`, and hold a versioned record."""

import sys
from typing import Any

from manifold_eikonal._core import FORMAT_VERSION, exact_derivatives, ordinary
from manifold_eikonal.fields import DistanceField, ProductField, field_from_parts, parts_of_field
from manifold_eikonal.formats._upgrade import upgrade
from manifold_eikonal.geometry import Manifold, space_of
from manifold_eikonal.spaces import from_spec, own_manifold, product

# The attributes that a record gives back.
_MANIFOLD_PARTS = ("_space", "_mesh", "_factors")
_FIELD_PARTS = (
    "manifold",
    "source",
    "metrics",
    "_space",
    "_solver",
    "_coverage",
    "_model",
    "_replicas",
    "_modules",
    "factors",
)


def with_ordinary_tensors(value: Any) -> Any:
    """Unpickling in inference mode makes tensors that autograd would refuse later."""
    if type(value) is dict:
        return {key: with_ordinary_tensors(part) for key, part in value.items()}
    return ordinary(value)


def reduced(instance: Any) -> tuple[Any, ...]:
    """What `__reduce__` returns: the record, and the attributes that it does not cover."""
    record: dict[str, Any] = {"version": FORMAT_VERSION}
    state = dict(vars(instance))
    if isinstance(instance, Manifold):
        space = space_of(instance)
        # A copy: in a cycle, a dict that is met twice would still be empty when it is needed.
        record |= {"recipe": space.spec} if space.spec else {"code": dict(space.code or {})}
        state = {name: value for name, value in state.items() if name not in _MANIFOLD_PARTS}
    elif isinstance(instance, ProductField):
        record["product"] = instance.manifold, instance.factors, instance.metrics
        state = {name: value for name, value in state.items() if name not in _FIELD_PARTS}
    elif isinstance(instance, DistanceField):
        record["field"] = parts_of_field(instance)
        state = {name: value for name, value in state.items() if name not in _FIELD_PARTS}
    else:
        record["estimator"] = type(instance).__name__
    if not type(instance).__module__.startswith("manifold_eikonal."):
        record["subclass"] = type(instance)
    return _unpickle, (record,), state


@exact_derivatives
def restored(record: dict[str, Any]) -> Any:
    record, subclass = upgrade(with_ordinary_tensors(record), "This pickle"), record.get("subclass")
    instance: Any
    if "recipe" in record:
        instance = from_spec(record["recipe"])
    elif "factors" in record.get("code", ()):
        instance = product(*record["code"]["factors"], weights=record["code"]["weights"])
    elif "code" in record:
        instance = own_manifold(**record["code"], is_stored=True)
    elif "product" in record:
        instance = ProductField(*record["product"])
    elif "field" in record:
        instance = field_from_parts(**record["field"])
    else:
        instance = object.__new__(
            subclass or getattr(sys.modules["manifold_eikonal"], record["estimator"])
        )
    if subclass is not None:
        instance.__class__ = subclass
    return instance


def _unpickle(record: dict[str, Any]) -> Any:
    return restored(record)


# Pickles find it at the top of the package, wherever this file may be.
_unpickle.__module__ = "manifold_eikonal"
unpickle = _unpickle
