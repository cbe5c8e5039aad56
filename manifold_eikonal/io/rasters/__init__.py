"""Rasters: one small reader for each format, then their coordinates, units and voids."""

from manifold_eikonal.io.rasters._frames import Frame, Placing
from manifold_eikonal.io.rasters._grid_files import Reading, opened_grid
from manifold_eikonal.io.rasters._holes import repair
from manifold_eikonal.io.rasters._masks import blocked_cells, mask_at
from manifold_eikonal.io.rasters._netcdf_results import write_netcdf
from manifold_eikonal.io.rasters._nifti import (
    cropped_header,
    header_of_nodes,
    holds_nifti,
    is_nifti,
    open_nifti,
    write_nifti,
)
from manifold_eikonal.io.rasters._raster import Raster
from manifold_eikonal.io.rasters._resampling import evened, is_even, unturned
from manifold_eikonal.io.rasters._voids import refuse_cells, values_of
from manifold_eikonal.io.rasters._window import read_cells, select
