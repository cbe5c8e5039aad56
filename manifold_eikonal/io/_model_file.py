"""Opening stored files without running anything that they name."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from manifold_eikonal._core import (
    MODEL_FORMAT,
    AccuracyWarning,
    InputError,
    PathLike,
    exact_derivatives,
    warn,
)
from manifold_eikonal.fields import (
    POOR_RELATIVE_L2,
    DistanceField,
    NetworkFactory,
    ProductField,
    field_from_parts,
)
from manifold_eikonal.formats import upgrade
from manifold_eikonal.geometry import Manifold, space_of
from manifold_eikonal.io._files import existing_file
from manifold_eikonal.spaces import Product, product, rebuild


def read_record(path: PathLike, expected_format: str) -> dict[str, Any]:
    """The content of a file of this format, brought to today's version."""
    file = existing_file(path)
    with file.open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                # Torch reads a member that is marked as a folder as zeros.
                is_marked = any(member.external_attr & 0x10 for member in archive.infolist())
                if is_marked or archive.testzip() is not None:
                    raise zipfile.BadZipFile
            stream.seek(0)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                record = torch.load(stream, map_location="cpu", weights_only=True)
        except Exception:
            raise InputError(
                f"{file} is not a readable {expected_format}: it is truncated, damaged, or holds "
                "more than tensors and plain values. Copy it again from where it was made."
            ) from None
    found = record.get("format") if isinstance(record, dict) else None
    if not isinstance(found, str) or found != expected_format:
        kind = f"a {found}" if isinstance(found, str) else "some other torch file"
        raise InputError(f"{file} is {kind}, not a {expected_format}. Check the path.")
    with interpreting(file):
        return upgrade(record, str(file))


@contextmanager
def interpreting(path: PathLike) -> Iterator[None]:
    """Report missing or ill-typed entries of a record as damage to its file."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, IndexError) as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise InputError(
            f"{path} is damaged ({cause}). Copy it again from where it was made."
        ) from None


def model_path(path: PathLike) -> Path:
    given = Path(path).expanduser()
    return given / "model.pt" if given.is_dir() else given


def _field(
    record: dict[str, Any], manifold: Manifold | None, network: NetworkFactory | None
) -> DistanceField:
    if "factors" not in record:
        return field_from_parts(record, rebuild(record["manifold"], manifold), network)
    stored, weights = record["factors"], tuple(record["weights"])
    if manifold is not None and not (isinstance(manifold, Product) and manifold.weights == weights):
        raise InputError(
            f"The model was trained on a product with the weights {weights}. Give that."
        )
    given = manifold.factors if isinstance(manifold, Product) else [None] * len(stored)
    fields = [_field(*both, network) for both in zip(stored, given, strict=True)]
    whole = product(*(own.manifold for own in fields), weights=weights)
    return ProductField(whole, fields, dict(record["metrics"]))


@exact_derivatives
def load(
    path: PathLike, manifold: Manifold | None = None, *, network: NetworkFactory | None = None
) -> DistanceField:
    """Open a stored field. Nothing that the file names is imported or run.

    A model whose held-out error is over 1% raises an `AccuracyWarning`.

    Parameters
    ----------
    path : str or path
        A model file, or a run's folder.
    manifold : Manifold, optional
        The one that it was trained on. It is needed if that was written in Python, and is checked
        against the file. A cloud brings its labels and fields, which the file leaves out.
    network : callable, optional
        The `network` that `EikonalModule` was given, if any.

    Returns
    -------
    DistanceField
        The field, with the `metrics` of its run.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
    >>> field.save("model.pt")
    >>> round(float(me.load("model.pt").distance([-1, 0.5], [1, 0.5])), 1)
    2.9
    """
    if manifold is not None:
        space_of(manifold)
    file = model_path(path)
    record = read_record(file, MODEL_FORMAT)
    with interpreting(file):
        field = _field(record, manifold, network)
        error = field.metrics.get("relative_l2")
        if error is not None and not error <= POOR_RELATIVE_L2:
            message = (
                f"{file} is a poor model: its relative L2 error on held-out pairs is {error:.1e}."
            )
            warn(message, AccuracyWarning)
    return field
