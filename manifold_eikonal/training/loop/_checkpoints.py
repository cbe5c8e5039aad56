"""How a run's checkpoints are written and read."""

from typing import Any

import numpy as np
from lightning.pytorch.plugins.io import TorchCheckpointIO

from manifold_eikonal._core import CHECKPOINT_FORMAT, write_record
from manifold_eikonal.io import read_record


def _plain(state: Any) -> Any:
    if type(state) is dict:
        return {key: _plain(part) for key, part in state.items()}
    if type(state) in (list, tuple):
        return type(state)(map(_plain, state))
    return state.tolist() if isinstance(state, np.generic | np.ndarray) else state


class CheckpointFiles(TorchCheckpointIO):
    """Checkpoints are written whole or not at all, and read as tensors and plain values only."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        # A callback's NumPy numbers would make the file more than tensors and plain values.
        checkpoint = checkpoint | {"callbacks": _plain(checkpoint.get("callbacks", {}))}
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        return write_record(path, CHECKPOINT_FORMAT, checkpoint)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_record(path, CHECKPOINT_FORMAT)
