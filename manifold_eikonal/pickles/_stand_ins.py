"""The modules that pickles from before the record name, and that have since moved.

A public class, or a part of a model, is looked up where it is now. A part of a space gets a shell,
which only keeps the attributes from which `take_state` makes a record.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from manifold_eikonal import spaces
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
}
# Their classes still take the attributes that those pickles hold.
_FORWARDED = {
    f"manifold_eikonal.{old}": f"manifold_eikonal.{new}"
    for old, new in {
        "_devices": "_core._devices",
        "_errors": "_core._errors",
        "fields._coverage": "fields.accuracy._coverage",
        "fields._field": "fields.queries._field",
        "fields._gate": "fields.hubs._gate",
        "fields._hubs": "fields.hubs._hubs",
        "fields._layers": "fields.network._layers",
        "fields._lift": "fields.network._lift",
        "fields._model": "fields.model._model",
        "fields._networks": "fields.network._networks",
    }.items()
}
_PUBLIC = ("Euclidean", "GaussianMixture", "Hyperbolic", "Hypersphere", "Mesh", "Peaks", "Torus")
# Those of the old objects that others held on to.
_METHODS = ("_function", "_on_plane", "_on_earth", "_travel_metric", "_place")


class _Shell:
    def __new__(cls, *arguments: Any) -> "_Shell":
        return super().__new__(cls)

    def __getattr__(self, name: str) -> None:
        if name not in _METHODS:
            raise AttributeError(name)


class _TupleShell(tuple[Any, ...]):
    def __new__(cls, *items: Any) -> "_TupleShell":
        return super().__new__(cls, items)


class _GridShell(_Shell, Manifold):
    """In version 1, each kind of grid was a class of manifold."""


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if self.__name__ in _FORWARDED and not name.startswith("__"):
            return getattr(importlib.import_module(_FORWARDED[self.__name__]), name)
        if name in _PUBLIC:
            return getattr(spaces, name)
        if name.startswith("__") or self.__name__ in _PACKAGES:
            raise AttributeError(f"{self.__name__} has moved, and has no {name}")
        if self.__name__ == "manifold_eikonal.manifolds._grids":
            return _GridShell
        return _TupleShell if name in ("_Call", "Blueprint") else _Shell


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in {*_PACKAGES, *_MODULES, *_FORWARDED}:
            return None
        return ModuleSpec(name, self, is_package=name in _PACKAGES)

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _StandIn(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """A stand-in has no code of its own."""


def install_stand_ins() -> None:
    # First, as an upgrade can leave the old folders behind with only their caches in them.
    sys.meta_path.insert(0, _Finder())
