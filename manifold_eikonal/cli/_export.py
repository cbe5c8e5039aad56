"""Writing a field's plain module for other runtimes: as ONNX, or as torch's exported program."""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from manifold_eikonal._core import InputError, PathLike, atomic_write
from manifold_eikonal.fields import DistanceField, trial_pairs_of, warn_unless_alike
from manifold_eikonal.geometry import space_of
from manifold_eikonal.io import needed_library

Runner = Callable[[Tensor, Tensor], Tensor]


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporters report on their own insides, which no user of ours can act on."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def _program(module: nn.Module, p: Tensor, q: Tensor) -> torch.export.ExportedProgram:
    any_number = {0: torch.export.Dim.DYNAMIC}
    return torch.export.export(module, (p, q), dynamic_shapes=(any_number, any_number))


def _as_pt2(module: nn.Module, p: Tensor, q: Tensor) -> tuple[bytes, Runner]:
    program, buffer = _program(module, p, q), io.BytesIO()
    # They hold the paths of the source files that were traced, and points near the user's data.
    for node in program.graph.nodes:
        node.meta = {
            key: node.meta[key] for key in ("val", "unbacked_bindings") if key in node.meta
        }
    program.example_inputs = (torch.zeros_like(p), torch.zeros_like(q)), {}
    torch.export.save(program, buffer)
    return buffer.getvalue(), program.module()


def _as_onnx(module: nn.Module, p: Tensor, q: Tensor) -> tuple[bytes, Runner]:
    runtime, script = (
        needed_library(name, "Exporting to ONNX", "onnxscript onnxruntime")
        for name in ("onnxruntime", "onnxscript")
    )
    op = script.opset18

    def hypot(a: Any, b: Any) -> Any:
        """Formulas have it, and ONNX has not."""
        return op.Sqrt(op.Add(op.Mul(a, a), op.Mul(b, b)))

    program = torch.onnx.export(
        _program(module, p, q),
        input_names=["p", "q"],
        output_names=["distance"],
        custom_translation_table={torch.ops.prims.hypot.default: hypot},
        verbose=False,
    )
    assert program is not None
    for node in program.model.graph:
        # They hold the paths of the source files that were traced.
        node.metadata_props.clear()
    content, options = program.model_proto.SerializeToString(), runtime.SessionOptions()
    options.log_severity_level = 3
    session = runtime.InferenceSession(content, options)
    return content, lambda a, b: torch.from_numpy(
        session.run(None, {"p": a.numpy(), "q": b.numpy()})[0]
    )


_FORMATS = {".onnx": _as_onnx, ".pt2": _as_pt2}


def export_field(
    path: PathLike, field: DistanceField, dtype: torch.dtype | None = None
) -> tuple[torch.dtype, float]:
    """Write the file, which takes `p` and `q` `(n, dim)`, once it has been tried against the field.

    Returns its dtype, by default float32 if that resolves the box, and its worst relative miss.
    """
    ending = Path(path).suffix.lower()
    if ending not in _FORMATS:
        raise InputError(f"End {path} in .onnx for ONNX Runtime, or in .pt2 for torch.export.load.")
    dtype = dtype or (
        torch.float32 if space_of(field.manifold).domain.suits_float32 else torch.float64
    )
    module, (p, q) = field.module(), (x.to(dtype) for x in trial_pairs_of(field))
    try:
        with _quietly():
            content, run = _FORMATS[ending](module, p, q)
            found = run(p, q)
    except InputError:
        raise
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:300]
        raise InputError(
            f"This field cannot be exported as {ending}: {cause}\nIts manifold's function or its "
            "network may branch on values, or use an operation that the format lacks in this "
            "precision. Write branches with torch.where, or try the other format or --dtype."
        ) from error
    with warnings.catch_warnings(action="ignore"):
        true = field.distance(p.double(), q.double())
    miss = warn_unless_alike(found, true, "The exported model")
    with atomic_write(path) as file:
        file.write(content)
    return dtype, miss
