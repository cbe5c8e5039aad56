"""What every reader starts with: finding a file, its bytes, its text, and an optional library."""

import codecs
import importlib
import re
import sys
from pathlib import Path
from types import ModuleType

from manifold_eikonal._core import DataWarning, InputError, PathLike, warn

MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = re.compile("[\udc80-\udcff]")


def existing_file(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if not file.exists() or file.is_dir():
        flaw = "is a folder, not a file" if file.is_dir() else "does not exist"
        raise InputError(f"{path} {flaw}. Check the path.")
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


def _mend_stray_bytes(text: str) -> str:
    """Bytes that were not UTF-8, read one by one as Windows-1252, where most come from."""
    return _STRAY.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def _guessed(content: bytes) -> tuple[str, str | None]:
    """The text, and what is doubtful about it."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 4:
        little = content[1:200:2].count(0) > content[:200:2].count(0)
        encoding = "utf-16-le" if little else "utf-16-be"
    if encoding is not None:
        return _declared(content, encoding)
    text = content.decode("utf-8", "surrogateescape")
    if not (first := _STRAY.search(text)):
        return text, None
    stray = _STRAY.subn("", text)[1]
    sound = len(text) - len(text.encode("ascii", "ignore")) - stray
    if sound < stray and not content.startswith(codecs.BOM_UTF8):
        return content.decode("cp1252", "replace"), "is not UTF-8, and was read as Windows-1252"
    line = text.count("\n", 0, first.start()) + 1
    return _mend_stray_bytes(text), f"has {stray} byte(s) that are not UTF-8, first in line {line}"


def _declared(content: bytes, encoding: str) -> tuple[str, str | None]:
    try:
        try:
            return content.decode(encoding), None
        except UnicodeDecodeError as error:
            return content.decode(encoding, "replace"), f"is not {encoding} at byte {error.start}"
    except (LookupError, ValueError):
        raise InputError(
            f"{encoding!r} is no text encoding. Give one such as utf-8, cp1251, gbk or shift_jis."
        ) from None


def decode(content: bytes, name: PathLike, quiet: bool = False, encoding: str | None = None) -> str:
    text, flaw = _guessed(content) if encoding is None else _declared(content, str(encoding))
    if "\0" in text or text.count("\ufffd") > 8 + len(text) // 2:
        raise InputError(
            f"{name} is not a table that can be read. Save it as CSV (UTF-8), .xlsx or .npy, or "
            "if it is text, name its encoding with --encoding."
        )
    if flaw and not quiet:
        warn(
            f"{name} {flaw}. If names are garbled, give its encoding, such as --encoding "
            "cp1251, gbk or shift_jis.",
            DataWarning,
        )
    return text.replace("\ufeff", "").rstrip("\x1a")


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


def plain_text(content: bytes, file: Path, decimal_commas: bool = True) -> str:
    """Text of numbers, whose names and comments do not matter, with a locale's marks mended."""
    text = _guessed(content)[0].replace("\ufeff", "").replace("\N{MINUS SIGN}", "-")
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise cut_off(file, "it should be text, but has other bytes")
    text = text.replace(",", ".") if decimal_commas else text
    return text.replace("\r\n", "\n").replace("\r", "\n")
