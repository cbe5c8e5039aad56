"""Messages and progress bars on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def progress_bar(total: int, label: str, unit: str, show: bool, initial: int = 0) -> "tqdm[Any]":
    """A bar that appears only once the work has taken a second, and is sparse in log files."""
    return tqdm(
        total=total,
        initial=initial,
        desc=label,
        unit=unit,
        disable=not show,
        delay=1.0,
        mininterval=0.2 if sys.stderr.isatty() else 10.0,
        dynamic_ncols=True,
    )
