"""What every reader starts with: finding a file, its bytes, its text, and an optional library."""

import importlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from charset_normalizer import from_bytes

from manifold_eikonal._core import DataWarning, InputError, PathLike, note_read, warn

MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
# Those in which tables are commonly saved. Among more, a few letters cannot tell which it is.
_ENCODINGS = [
    "utf_8",
    "utf_16",
    "utf_16_le",
    "utf_16_be",
    "utf_32",
    "cp1252",
    "cp1251",
    "gb18030",
    "cp932",
]


def existing_file(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if not file.exists() or file.is_dir():
        flaw = "is a folder, not a file" if file.is_dir() else "does not exist"
        raise InputError(f"{path} {flaw}. Check the path.")
    note_read(file)
    return file


def too_large(name: PathLike) -> InputError:
    return InputError(
        f"{name} exceeds the limit of {MAX_ROWS:,} rows or {MAX_BYTES // 2**20:,} MiB. Split it, "
        "or pass arrays from Python."
    )


def read_content(path: PathLike) -> bytes:
    if str(path) == "-":
        content = sys.stdin.buffer.read(MAX_BYTES + 1)
    elif existing_file(path).stat().st_size > MAX_BYTES:
        raise too_large(path)
    else:
        content = existing_file(path).read_bytes()
    if len(content) > MAX_BYTES:
        raise too_large(path)
    return content


def decode(content: bytes, name: PathLike, quiet: bool = False, encoding: str | None = None) -> str:
    if encoding is None:
        found = from_bytes(
            content, cp_isolation=_ENCODINGS, threshold=10, preemptive_behaviour=False
        )
        # It ranks by language, but text is never valid UTF-8 by chance.
        valid = (m for m in found if "utf_8" in m.could_be_from_charset and b"\0" not in content)
        match = next(valid, found.best())
        text = "\0?" if match is None else str(match)
        if match is not None and not (quiet or match.encoding.startswith("utf")):
            advice = "If names are garbled, give its encoding, such as --encoding cp1250."
            warn(f"{name} is not UTF-8, and was read as {match.encoding}. {advice}", DataWarning)
    else:
        try:
            text = content.decode(str(encoding), "replace")
        except (LookupError, ValueError):
            raise InputError(
                f"{encoding!r} is no text encoding. Give one such as utf-8, cp1251 or gbk."
            ) from None
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError(
            f"{name} is not a table or other text that can be read. If it is whole, save it as "
            "UTF-8, or name its encoding with --encoding."
        )
    return text.replace("\ufeff", "")


def needed_library(module: str, task: str, packages: str | None = None) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{task} needs {module}. Run `pip install {packages or module}`."
        ) from None


def cut_off(file: Path, sign: str) -> InputError:
    return InputError(
        f"{file} is cut off or damaged: {sign.rstrip('. ')}. Copy it again from where it was made."
    )


@contextmanager
def library_errors(explained: Callable[[Exception], InputError]) -> Iterator[None]:
    """Around another library's reader: silence its warnings, and have its errors `explained`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise explained(error) from None


def plain_text(content: bytes, file: Path) -> str:
    """A mesh's text, whose names and comments do not matter. Its formats have no separator of
    thousands, so a comma is a locale's decimal mark."""
    text = decode(content, file, quiet=True).replace("\N{MINUS SIGN}", "-").replace(",", ".")
    return text.replace("\r\n", "\n").replace("\r", "\n")
