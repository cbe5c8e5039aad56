"""What is built on first use: once, and alike whoever asks first and in whatever mode."""

import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, Protocol, TypeVar

from manifold_eikonal._core._modes import in_plain_mode

Value = TypeVar("Value")

# A lock for each thing being built: a build may wait for threads that build other things.
_LOCKS: dict[tuple[int, Hashable], Any] = {}
# A child has none of the threads that hold them.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LOCKS.clear)


def kept(store: dict[Any, Value], key: Hashable, build: Callable[[], Value]) -> Value:
    """`store[key]`, which one thread builds if it is missing while the others wait."""
    if key not in store:
        with _LOCKS.setdefault((id(store), key), threading.RLock()):
            if key not in store:
                store[key] = in_plain_mode(build)
        _LOCKS.pop((id(store), key), None)
    return store[key]


class built_once(Generic[Value]):
    """In place of `functools.cached_property`, which keeps what a caller's mode made of it."""

    def __init__(self, build: Callable[[Any], Value]) -> None:
        self._build, self.__doc__ = build, build.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return kept(vars(instance), self._build.__name__, lambda: self._build(instance))


class BuildsOnce(Protocol):
    """A pickle leaves out what is `built_once`, which is built again on first use."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), built_once)
        }


@contextmanager
def uncollected() -> Iterator[None]:
    """For importing a large library, whose objects are no garbage and need no search for it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
