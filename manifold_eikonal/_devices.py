"""What depends on the points' device: copies of large tables, and the sizes of chunks."""

import torch
from torch import Tensor


class OnDevices:
    """A CPU tensor, copied to each other device once."""

    def __init__(self, table: Tensor) -> None:
        self.cpu = table
        self._copies = {table.device: table}

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        return OnDevices, (self.cpu,)

    def __deepcopy__(self, memo: object) -> "OnDevices":
        return self

    def on(self, device: torch.device) -> Tensor:
        if device not in self._copies:
            self._copies[device] = self.cpu.to(device)
        return self._copies[device]


def pairs_at_once(device: torch.device) -> int:
    """A CPU is fastest on what fits its cache; an accelerator needs far more to be kept busy."""
    return 4096 if device.type == "cpu" else 131072
