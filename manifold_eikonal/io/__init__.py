"""Spaces and models from files, and results for other programs."""

from manifold_eikonal.io._clouds import from_density, from_points
from manifold_eikonal.io._directed import from_walking, from_wind
from manifold_eikonal.io._files import needed_library
from manifold_eikonal.io._gis import distinct_names, write_geojson, write_geotiff
from manifold_eikonal.io._grids import from_costs, from_heights, from_speeds
from manifold_eikonal.io._images import from_image
from manifold_eikonal.io._maps import from_occupancy
from manifold_eikonal.io._meshes import from_mesh
from manifold_eikonal.io._model_file import interpreting, load, model_path, read_record
from manifold_eikonal.io._results import (
    NODE_ENDINGS,
    RASTER_ENDINGS,
    require_writable,
    write_at_vertices,
    write_distance_map,
    write_rows,
)
from manifold_eikonal.io._spaces import (
    SPACE_READERS,
    kind_of_file,
    open_space,
    read_node_mask,
    read_point_file,
    with_own_fields,
)
from manifold_eikonal.io._tensors import from_tensors
from manifold_eikonal.io.tables import (
    MARGINS,
    TABLE_ENDINGS,
    PointTable,
    delimiter_of,
    is_number,
    numbered_points,
    output_stream,
    read_pairs_table,
    read_points_table,
    write_table,
)
