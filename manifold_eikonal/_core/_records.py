"""Files of tensors and plain values, which carry their format, its version and a checksum."""

import hashlib
import io
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core._atomic import PathLike, atomic_write

FORMAT_VERSION = 6
MODEL_FORMAT = "manifold-eikonal model"
RUN_FORMAT = "manifold-eikonal run"
SAMPLES_FORMAT = "manifold-eikonal sample set"
CHECKPOINT_FORMAT = "manifold-eikonal checkpoint"


def _pieces(value: Any) -> Iterator[bytes | memoryview]:
    if isinstance(value, Tensor):
        yield f"{value.dtype}{list(value.shape)}".encode()
        flat = value.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
        yield flat.view(torch.uint8).numpy().data
    elif isinstance(value, Mapping | list | tuple):
        yield f"[{len(value)}".encode()
        for part in value.items() if isinstance(value, Mapping) else value:
            yield from _pieces(part)
    elif isinstance(value, str | int | float | None):
        yield f"{value!a},".encode()


def checksum_of(record: Mapping[str, Any]) -> str:
    """The SHA-256 of every tensor and plain value in a record, but for its own checksum."""
    digest = hashlib.sha256()
    for piece in _pieces({name: part for name, part in record.items() if name != "checksum"}):
        digest.update(piece)
    return digest.hexdigest()


def write_record(path: PathLike, format_name: str, content: Mapping[str, Any]) -> None:
    record = {**content, "format": format_name, "version": FORMAT_VERSION}
    # Through memory, because torch.save reports a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save({**record, "checksum": checksum_of(record)}, buffer)
    with atomic_write(path) as stream:
        stream.write(buffer.getbuffer())
