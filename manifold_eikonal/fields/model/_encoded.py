"""Points as a model has worked them out, ready to be paired."""

from typing import Any, NamedTuple

from torch import Tensor

from manifold_eikonal.fields.hubs import Located
from manifold_eikonal.fields.network import Lifted


class Encoded(NamedTuple):
    """All that the model works out once for each point. Without hubs, `located` is `(..., 0)`."""

    lifted: Lifted
    code: Tensor
    located: Located

    def take(self, index: Any) -> "Encoded":
        located = Located(*(part[index] for part in self.located))
        return Encoded(self.lifted.take(index), self.code[index], located)

    def for_network(self, rows: Tensor) -> "Encoded":
        """As `take`, but far quicker, and with only what the network and the chord read."""
        x, _, position, metric, _ = self.lifted
        x, position, code = (part.index_select(0, rows) for part in (x, position, self.code))
        nothing = code[:, :0]
        metric = metric.index_select(0, rows) if metric.numel() else nothing
        return Encoded(
            Lifted(x, nothing, position, metric, nothing), code, Located(nothing, nothing)
        )

    def halves(self) -> tuple["Encoded", "Encoded"]:
        """The two ends of pairs that were encoded together as `(2, ...)`."""
        first, second = map(
            Encoded, map(Lifted, *self.lifted), self.code, map(Located, *self.located)
        )
        return first, second
