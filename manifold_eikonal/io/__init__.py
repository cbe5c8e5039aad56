"""Spaces and models from files, and results for other programs."""

from manifold_eikonal.io._gis import write_geojson, write_geotiff
from manifold_eikonal.io._grids import from_heights, from_speeds
from manifold_eikonal.io._maps import from_occupancy
from manifold_eikonal.io._meshes import MESH_ENDINGS, from_mesh, write_on_mesh
from manifold_eikonal.io._model_file import interpreting, load, model_path, read_record
from manifold_eikonal.io.tables import (
    Table,
    is_number,
    numbered_points,
    output_stream,
    read_pairs_table,
    read_points_table,
    write_table,
)

__all__ = [
    "MESH_ENDINGS",
    "Table",
    "from_heights",
    "from_mesh",
    "from_occupancy",
    "from_speeds",
    "interpreting",
    "is_number",
    "load",
    "model_path",
    "numbered_points",
    "output_stream",
    "read_pairs_table",
    "read_points_table",
    "read_record",
    "write_geojson",
    "write_geotiff",
    "write_on_mesh",
    "write_table",
]
