"""The base of the classes that pickle as versioned records. `pickles` makes and reads those."""

from typing import Any, Self


class PicklesAsRecord:
    # `pickles` knows every kind of object, so it lies above them and is imported only here.

    def __reduce__(self) -> tuple[Any, ...]:
        from manifold_eikonal.pickles import reduced

        return reduced(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from manifold_eikonal.pickles import take_state

        take_state(self, state)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin
