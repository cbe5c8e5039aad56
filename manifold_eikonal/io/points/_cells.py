"""AnnData: cells by genes, with other representations of the cells beside them."""

import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.io._files import needed_library
from manifold_eikonal.io.points._columns import Choice, of_array
from manifold_eikonal.spaces import Rows


def of_cells(cells: Any, choice: Choice, name: str) -> Rows:
    """By default `X_pca` if there is one, as scanpy's neighbours take, or else `X`."""
    known = {
        **dict(cells.layers),
        **dict(cells.obsm),
        **({} if cells.X is None else {"X": cells.X}),
    }
    key = choice.representation or ("X_pca" if "X_pca" in known else "X")
    if key not in known:
        listed = ", ".join(sorted(filter(None, known)))
        raise InputError(f"{name} has no representation {key!r}. Choose one of {listed}.")
    if choice.label is not None and choice.label not in cells.obs:
        raise InputError(f"{name} has no label {choice.label!r}. It has {', '.join(cells.obs)}.")
    points = of_array(known[key], Choice(), name).points
    genes = key not in cells.obsm and cells.var_names.is_unique
    names = list(map(str, cells.var_names)) if genes else None
    labels = cells.obs_names if choice.label is None else cells.obs[choice.label]
    own = {"label": choice.label, "names": list(map(str, cells.obs_names))}
    extras = None if choice.label is None else {"cells": own}
    return Rows(points, names, list(map(str, labels)), extras=extras)


def read_cells(file: Path, choice: Choice) -> Rows:
    anndata = needed_library("anndata", f"Reading {file}")
    # Files of older versions draw remarks on parts that are not used.
    with warnings.catch_warnings(action="ignore"):
        cells = anndata.read_h5ad(file)
    return of_cells(cells, choice, str(file))


def cells_bytes(rows: Rows, values: Mapping[str, Array], ending: str) -> bytes:
    """The points are `X`, and the `values` columns of `obs`."""
    anndata, pandas = (needed_library(name, "Writing AnnData") for name in ("anndata", "pandas"))

    def index(names: list[str] | None, count: int) -> Any:
        return pandas.Index(names or list(map(str, range(count))), dtype=object)

    own = (rows.extras or {}).get("cells", {})
    distinct = not own and rows.labels is not None and len(set(rows.labels)) == len(rows.labels)
    names = rows.labels if distinct else own.get("names")
    cells = pandas.DataFrame(dict(values), index(names, len(rows.points)))
    if rows.labels is not None and not distinct:
        cells[own.get("label", "label")] = pandas.Categorical(
            rows.labels, index(sorted(set(rows.labels)), 0)
        )
    genes = pandas.DataFrame(index=index(rows.names, rows.points.shape[1]))
    with (
        tempfile.TemporaryDirectory() as folder,
        anndata.settings.override(allow_write_nullable_strings=True),
    ):
        anndata.AnnData(rows.points, cells, genes).write_h5ad(file := Path(folder, "cells.h5ad"))
        return file.read_bytes()
