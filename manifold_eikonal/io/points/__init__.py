"""Files of points with no faces: scans, tables and AnnData. Reading, and writing results back."""

from manifold_eikonal.io.points._columns import Choice
from manifold_eikonal.io.points._point_files import POINT_ENDINGS, rows_of, write_at_points
