"""Files as people save them, read into tables, matrices, vectors and edge lists.

A file passes through `decoding` (bytes to text), `delimited` or `workbook` (text to rows), `grid` (rows to the
table proper) and `columns` (cells to numbers). Files that store
their types go through `packages` and `arrays`. Every reader gives the clean file's result or a located `DataError`.
"""

from posdsl.reading.decoding import read_text
from posdsl.reading.edges import read_edges
from posdsl.reading.matrix import Matrix, read_matrix
from posdsl.reading.options import Codes, Options
from posdsl.reading.samples import read_table
from posdsl.reading.table import Table
from posdsl.reading.vector import Vector, read_vector

__all__ = [
    "Codes",
    "Matrix",
    "Options",
    "Table",
    "Vector",
    "read_edges",
    "read_matrix",
    "read_table",
    "read_text",
    "read_vector",
]
