"""Reading and writing tables, grids and model files."""

from manifold_eikonal.io._gis import write_geojson, write_geotiff
from manifold_eikonal.io._grids import from_heights, from_speeds
from manifold_eikonal.io._maps import from_occupancy
from manifold_eikonal.io._meshes import from_mesh, write_coloured_mesh
from manifold_eikonal.io._model_file import interpreting, load, model_path, read_record
from manifold_eikonal.io._numbers import is_number
from manifold_eikonal.io._points import numbered_points, read_pairs_table, read_points_table
from manifold_eikonal.io._tables import Table, output_stream, write_table

__all__ = [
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
    "write_coloured_mesh",
    "write_geojson",
    "write_geotiff",
    "write_table",
]
