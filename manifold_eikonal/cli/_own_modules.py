"""Importing from the working folder only what the user has named."""

import inspect
import sys
from collections.abc import Iterable
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any


class _Named(MetaPathFinder):
    """On `sys.path`, the folder would also serve any library's attempt at an optional import."""

    def __init__(self, names: set[str]) -> None:
        self._names, self._folder = names, str(Path.cwd())
        self._found: set[str] = set()

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        frame, importer = inspect.currentframe(), "importlib"
        while frame and (frame := frame.f_back) and importer.startswith(("importlib", "_frozen")):
            importer = frame.f_globals.get("__name__", "")
        # The user's modules may import each other.
        if path is not None or not (name in self._names or importer.split(".")[0] in self._found):
            return None
        if spec := PathFinder.find_spec(name, [self._folder]):
            self._found.add(name)
        return spec


def allow_imports(dotted_names: Iterable[str]) -> None:
    """Let these modules, and those that they import, come from the working folder."""
    sys.meta_path.append(_Named({name.partition(".")[0] for name in dotted_names}))
