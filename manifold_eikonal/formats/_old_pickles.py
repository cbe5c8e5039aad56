"""Pickles of versions 1 and 2 that hold an object's own attributes. They are made into records.

They name modules that have since moved. A public class is looked up where it is now. Any other gets
a shell, which only keeps its attributes.
"""

import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from torch import nn

from manifold_eikonal import spaces
from manifold_eikonal._core import exact_derivatives, register_pickling
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.formats._pickles import reduced, restored, with_ordinary_tensors
from manifold_eikonal.formats._upgrade import upgrade
from manifold_eikonal.geometry import Manifold

_MOVED = {
    "manifolds": "_builtin _code _expression _formula _grids _spline",
    "charts": "_builtin _chart _code _expression _formula",
    "grids": "_ground _heights _interpolant _routing _speeds _spline",
    "maps": "_map _stencil",
    "meshes": "_locator _mesh _stencil",
    "obstacles": "_obstacles",
}
_PACKAGES = {f"manifold_eikonal.{package}" for package in _MOVED}
_MODULES = {
    f"manifold_eikonal.{package}.{module}"
    for package, modules in _MOVED.items()
    for module in modules.split()
} | {"manifold_eikonal._devices", "manifold_eikonal._errors"}
_OF_FIELDS = {
    f"manifold_eikonal.fields.{module}"
    for module in (
        "_coverage",
        "_field",
        "_gate",
        "_hubs",
        "_layers",
        "_lift",
        "_model",
        "_networks",
    )
}
_REPLACED = {
    *("_domain", "_immersion", "_given_metric", "_exact_distance", "_recipe", "_roadmap"),
    *("_cells", "_degrees", "_unit", "_spline", "_space", "_mesh"),
    *("manifold", "source", "metrics", "_coverage", "_model", "_replicas"),
}
# Those of the old objects that others held on to.
_METHODS = ("_function", "_on_plane", "_on_earth", "_travel_metric", "_place")


class _Shell:
    def __new__(cls, *arguments: Any) -> "_Shell":
        return super().__new__(cls)

    def __init__(self, *arguments: Any) -> None:
        """Some were pickled as a call."""

    def __getattr__(self, name: str) -> None:
        if name not in _METHODS:
            raise AttributeError(name)


class _TupleShell(tuple[Any, ...]):
    def __new__(cls, *items: Any) -> "_TupleShell":
        return super().__new__(cls, items)


class _GridShell(_Shell, Manifold):
    """In version 1, each kind of grid was a class of manifold."""


class _ModuleShell(nn.Module):
    """A part of a model, whose `state_dict` has the weights."""


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or self.__name__ in _PACKAGES:
            raise AttributeError(f"{self.__name__} has moved, and has no {name}")
        if name in (package := sys.modules["manifold_eikonal"]).__all__ or name == "Mesh":
            return getattr(spaces if name == "Mesh" else package, name)
        if self.__name__ == "manifold_eikonal.manifolds._grids":
            return _GridShell
        if self.__name__ in _OF_FIELDS and name not in ("Architecture", "Coverage", "Hubs"):
            return _ModuleShell
        return _TupleShell if name in ("_Call", "Blueprint") else _Shell


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in _PACKAGES | _MODULES | _OF_FIELDS:
            return None
        return ModuleSpec(name, self, is_package=name in _PACKAGES)

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _StandIn(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """A stand-in has no code of its own."""


def _manifold_record(state: dict[str, Any]) -> dict[str, Any]:
    if "_space" in state:
        space = vars(state["_space"])
        spec, domain, function = space["recipe"], space["domain"], space["function"]
    else:
        spec, domain = state["_recipe"], state["_domain"]
        function = state["_immersion"] or state["_given_metric"]
    if spec is not None:
        return {"recipe": spec}
    code = {"function": vars(function)["_function"], "is_metric": vars(function)["_is_metric"]}
    box = {name: getattr(domain, name) for name in ("bounds", "periodic", "extent")}
    return {"code": code | box}


def _field_record(state: dict[str, Any]) -> dict[str, Any]:
    model, source = state["_model"], state["source"]
    record = {
        "architecture": vars(model.architecture),
        "weights": model.state_dict(),
        "source": None if source is None else source.tolist(),
        "metrics": state["metrics"],
        "hubs": getattr(getattr(model, "hubs", None), "record", None),
        "close_radius": getattr(model, "close_radius", 0.0),
        "points": getattr(state.get("_coverage"), "points", None),
    }
    network = getattr(model.network, "inner", None)
    return {"field": {"record": record, "manifold": state["manifold"], "network": network}}


@exact_derivatives
def _take_state(instance: Any, state: dict[str, Any]) -> None:
    """What `__setstate__` does: beside a record `state` holds the other attributes, else all."""
    if isinstance(instance, Manifold | DistanceField) and not vars(instance):
        record = (_manifold_record if isinstance(instance, Manifold) else _field_record)(state)
        rebuilt = restored({"version": 2, **record})
        if type(instance).__module__.startswith("manifold_eikonal."):
            instance.__class__ = type(rebuilt)
        vars(instance).update(vars(rebuilt))
        state = {name: value for name, value in state.items() if name not in _REPLACED}
    elif not isinstance(instance, Manifold | DistanceField):
        state = upgrade({"state": state})["state"]
    vars(instance).update(with_ordinary_tensors(state))


def install_pickling() -> None:
    """Importing the package does this."""
    register_pickling(reduced, _take_state)
    sys.meta_path.append(_Finder())
