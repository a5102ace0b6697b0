"""How arrays and names travel in requests."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hcov._arrays import Floats, is_sparse, require_real, table
from hcov._errors import require
from hcov.v1 import array_pb2

# Up to this size, sending a model's array every time is quicker than asking whether it is there.
LARGEST_INLINE_INPUT = 16 << 10
LARGEST_INLINE_OPERAND = 64 << 20
# Many small arrays together must leave the request within the server's 256 MiB.
MOST_INLINE = 128 << 20


@dataclass(frozen=True)
class Blob:
    """Bytes, which nobody can change behind their digest."""

    data: bytes
    one_off: bool = False

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.data).hexdigest()


class Dense:
    """A copy of a vector or a matrix. `one_off` marks an operand of a single call."""

    def __init__(self, values: Floats, one_off: bool = False) -> None:
        self.shape = values.shape
        self.by_columns = values.ndim == 2 and values.flags.f_contiguous
        data = values.astype("<f8", copy=False).tobytes("F" if self.by_columns else "C")
        self.blob = Blob(data, one_off)

    @property
    def values(self) -> Floats:
        """Read-only."""
        flat: Floats = np.frombuffer(self.blob.data, "<f8")
        return flat.reshape(self.shape, order="F" if self.by_columns else "C")


class Sparse:
    """A copy of a SciPy matrix, in compressed rows."""

    def __init__(self, name: str, matrix: Any) -> None:
        require_real(name, matrix.dtype)
        require(matrix.ndim <= 2, f"{name}: shape {matrix.shape}; it must be a matrix")
        rows = sparse.csr_array(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix)
        self.shape = rows.shape
        self.offsets = Blob(rows.indptr.astype("<i8").tobytes())
        self.columns = Blob(rows.indices[: rows.nnz].astype("<i8").tobytes())
        self.entries = Dense(rows.data[: rows.nnz])

    @property
    def values(self) -> Any:
        columns, offsets = (np.frombuffer(b.data, "<i8") for b in (self.columns, self.offsets))
        return sparse.csr_array((self.entries.values, columns, offsets), self.shape, copy=True)


def copy_matrix(name: str, value: object) -> Dense | Sparse:
    """A vector is one row."""
    if is_sparse(value):
        return Sparse(name, value)
    return Dense(np.atleast_2d(table(name, value)))


class Encoder:
    """Encodes the arrays of one request, and gathers those that it names by digest."""

    def __init__(self) -> None:
        self.uploads: dict[str, Blob] = {}
        self.route = ""  # The model's, unless another is set before that is encoded.
        self._inline = 0

    def _attach(self, blob: Blob, message: array_pb2.Array | array_pb2.IndexArray) -> None:
        largest = LARGEST_INLINE_OPERAND if blob.one_off else LARGEST_INLINE_INPUT
        if len(blob.data) <= min(largest, MOST_INLINE - self._inline):
            self._inline += len(blob.data)
            message.data = blob.data
            return
        message.digest = blob.digest
        if not blob.one_off or blob.digest not in self.uploads:
            self.uploads[blob.digest] = blob

    def _fill(self, array: Dense, message: array_pb2.Array) -> array_pb2.Array:
        message.shape.extend(array.shape)
        if array.by_columns:
            message.layout = array_pb2.LAYOUT_COLUMN_MAJOR
        self._attach(array.blob, message)
        return message

    def operand(self, values: Floats, message: array_pb2.Array) -> None:
        """Writes into the request itself, which saves a copy."""
        self._fill(Dense(values, one_off=True), message)

    def array(self, array: Dense | Floats | None) -> array_pb2.Array | None:
        if array is None:
            return None
        return self._fill(array if isinstance(array, Dense) else Dense(array), array_pb2.Array())

    def matrix(self, matrix: Dense | Sparse | None) -> array_pb2.Matrix | None:
        if matrix is None:
            return None
        if isinstance(matrix, Dense):
            return array_pb2.Matrix(dense=self.array(matrix))
        return array_pb2.Matrix(sparse=self.sparse(matrix))

    def sparse(self, matrix: Sparse) -> array_pb2.SparseMatrix:
        rows, columns = matrix.shape
        message = array_pb2.SparseMatrix(rows=rows, columns=columns)
        self._attach(matrix.offsets, message.row_offsets)
        self._attach(matrix.columns, message.column_indices)
        self._fill(matrix.entries, message.values)
        return message


def checked_name(name: str, field: str = "name") -> str:
    is_text = isinstance(name, str) and name.encode(errors="replace").decode() == name
    require(is_text and name, f"{field}: {name!r}; it must be text, and not empty")
    return name
