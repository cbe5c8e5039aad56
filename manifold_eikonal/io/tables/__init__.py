"""Tables as people save them: cells, numbers, headers, and the points that their rows hold."""

from manifold_eikonal.io.tables._cells import Row, read_rows
from manifold_eikonal.io.tables._headers import (
    column_key,
    is_index_column,
    names_a_total,
    split_header,
)
from manifold_eikonal.io.tables._numbers import is_number, looks_numeric, parse_numbers
from manifold_eikonal.io.tables._points import numbered_points, read_pairs_table, read_points_table
from manifold_eikonal.io.tables._tables import (
    Table,
    output_stream,
    require_table_ending,
    write_table,
)
