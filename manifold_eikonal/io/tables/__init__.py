"""Tables as people save them: cells, numbers, headers, and the points that their rows hold."""

from manifold_eikonal.io.tables._cells import Dialect, Row, is_filled
from manifold_eikonal.io.tables._headers import is_index_column
from manifold_eikonal.io.tables._numbers import is_number, is_whole, looks_numeric, parse_numbers
from manifold_eikonal.io.tables._points import (
    PointTable,
    numbered_points,
    read_pairs_table,
    read_points_table,
)
from manifold_eikonal.io.tables._table import (
    MARGINS,
    TOTALS,
    Table,
    counts_up,
    read_table,
    table_of_array,
    table_of_frame,
)
from manifold_eikonal.io.tables._writing import (
    TABLE_ENDINGS,
    delimiter_of,
    output_stream,
    write_table,
)
