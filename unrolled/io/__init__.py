"""Reading users' matrices and measurements, and writing results. See docs/files.md."""

from unrolled.io.measurements import Measurements, read_measurements
from unrolled.io.reader import read_matrix, read_table
from unrolled.io.table import Layout, Table
from unrolled.io.writer import check_output, write_table

__all__ = [
    "Layout",
    "Measurements",
    "Table",
    "check_output",
    "read_matrix",
    "read_measurements",
    "read_table",
    "write_table",
]
