"""Errors and warnings as single messages on standard error, and the exit status."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from manifold_eikonal._core import InputError, TrainingError, is_out_of_memory, say

EXPECTED_ERRORS = (InputError, TrainingError, OSError, MemoryError)


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if is_out_of_memory(error):
        return "Out of memory. Use fewer points at a time, or on a GPU, --device cpu."
    return str(error) if isinstance(error, EXPECTED_ERRORS) else f"{type(error).__name__}: {error}"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


@contextmanager
def plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        yield


@contextmanager
def plain_messages() -> Iterator[None]:
    """Exit with 2 for bad input, 1 for any other failure, and 128 + n after signal n."""
    with plain_warnings():
        try:
            yield
        except KeyboardInterrupt:
            say("Interrupted.")
            sys.exit(128 + signal.SIGINT)
        except BrokenPipeError:
            # The reader has gone, as head does; keep Python from complaining when it flushes.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(141)
        except Exception as error:
            if os.environ.get("MANIFOLD_EIKONAL_TRACEBACK"):
                raise
            hint = (
                ""
                if isinstance(error, EXPECTED_ERRORS) or is_out_of_memory(error)
                else "\nSet MANIFOLD_EIKONAL_TRACEBACK=1 to see where."
            )
            say(f"error: {explain(error)}{hint}")
            sys.exit(2 if isinstance(error, InputError) else 1)


@contextmanager
def ending_on_signals() -> Iterator[None]:
    """As an exit, which leaves no half-written file behind."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [
        n
        for n in (signal.SIGTERM, signal.SIGHUP)
        if is_main and signal.getsignal(n) == signal.SIG_DFL
    ]
    repeats: list[threading.Timer] = []

    def end(received: int, _: object) -> None:
        # A library's bare `except` can swallow the exit, so it comes again until it has worked.
        repeats.append(threading.Timer(3, signal.raise_signal, [received]))
        repeats[-1].start()
        sys.exit(128 + received)

    for number in numbers:
        signal.signal(number, end)
    try:
        yield
    finally:
        for repeat in repeats:
            repeat.cancel()
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
