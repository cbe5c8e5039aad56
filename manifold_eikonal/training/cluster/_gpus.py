"""Sharing a machine's GPUs among the jobs of a sweep."""

import itertools
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from filelock import FileLock, Timeout


@contextmanager
def own_gpu(sweep: Path) -> Iterator[int]:
    """The number of a GPU that no other job of this sweep holds. It waits for one.

    The system frees a lock however its process ends.
    """
    count = torch.cuda.device_count()
    for number in itertools.cycle(range(count)):
        lock = FileLock(sweep / f".gpu-{number}.lock", blocking=False)
        try:
            lock.acquire()
        except Timeout:
            time.sleep(0.2 * (number == count - 1))
            continue
        try:
            yield number
        finally:
            lock.release()
        return
