"""A fair share of many rows, which is the same in every call."""

import torch
from torch import Tensor


def some_of(rows: Tensor, count: int) -> Tensor:
    """Up to `count`, shuffled. A stride is not fair: every kth of Sobol's points is in one slab."""
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    return rows[order[:count].to(rows.device)]
