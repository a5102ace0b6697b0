"""Sparse matrices in pieces of rows, each of which goes up to a server once."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from hcov._arrays import Floats
from hcov._encoder import Dense, Encoder, Sparse
from hcov._errors import InvalidArgumentError, require
from hcov.v1 import array_pb2

Rows: TypeAlias = "sparse.csr_array[np.float64, tuple[int, int]]"

# 128 MiB of results in one task.
MOST_VALUES = 1 << 24
# Each request names all the pieces after its own.
_MOST_PIECES = 1024


def as_rows(copy: Dense | Sparse) -> Rows:
    if isinstance(copy, Dense):
        return sparse.csr_array(copy.values)
    columns, offsets = (np.frombuffer(blob.data, "<i8") for blob in (copy.columns, copy.offsets))
    return sparse.csr_array((copy.entries.values, columns, offsets), shape=copy.shape)


def apply(matrix: Any, values: Floats) -> Floats:
    """A sparse matrix times an array, which SciPy's annotations do not know to be an array."""
    return np.asarray(matrix @ values)


def checked_rows(name: str, copy: Dense | Sparse, unknowns: int) -> Rows:
    """A server would count the rows of a piece, so these checks cannot be left to it."""
    count, columns = copy.shape
    require(
        columns == unknowns, f"{name}: {columns} columns; it must have one per unknown, {unknowns}"
    )
    require(count, f"{name}: 0 rows; it must have at least 1")
    rows = as_rows(copy).copy()
    rows.sum_duplicates()
    if (bad := np.flatnonzero(~np.isfinite(rows.data))).size:
        row = np.searchsorted(rows.indptr, bad[0], side="right")
        raise InvalidArgumentError(
            f"{name}: {rows.data[bad[0]]} in row {row}; values must be finite"
        )
    return rows


def cut(rows: Rows, tasks: int, other_rows: int) -> list[Sparse]:
    """A piece for each task, or more if its product with so many other rows would be too large."""
    count = rows.shape[0]
    size = min(math.ceil(count / tasks), MOST_VALUES // other_rows)
    size = max(size, math.ceil(count / _MOST_PIECES))
    return [Sparse("rows", rows[first : first + size]) for first in range(0, count, size)]


def encode_pieces(encoder: Encoder, pieces: Sequence[Sparse]) -> array_pb2.Matrix:
    matrices = [matrix.sparse for matrix in map(encoder.matrix, pieces) if matrix is not None]
    return array_pb2.Matrix(pieces=array_pb2.SparsePieces(pieces=matrices))
