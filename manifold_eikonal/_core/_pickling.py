"""The base of the classes that pickle as versioned records."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self


class _Hooks(NamedTuple):
    reduce: Callable[[Any], tuple[Any, ...]]
    set_state: Callable[[Any, dict[str, Any]], None]


_hooks: _Hooks


def register_pickling(
    reduce: Callable[[Any], tuple[Any, ...]], set_state: Callable[[Any, dict[str, Any]], None]
) -> None:
    """`pickles` knows every kind of object, so it lies above them and hands its functions down."""
    global _hooks
    _hooks = _Hooks(reduce, set_state)


class PicklesAsRecord:
    def __reduce__(self) -> tuple[Any, ...]:
        return _hooks.reduce(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _hooks.set_state(self, state)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin
