"""A Q Bᵀ, in strips."""

import math
from dataclasses import dataclass, replace
from typing import Any

import distributed
import numpy as np
from scipy import sparse

from hcov._arrays import Floats, MatrixLike, is_sparse, require_real, table
from hcov._covariance import Covariance
from hcov._encoder import Encoder, Sparse
from hcov._errors import InvalidArgumentError, require
from hcov._model import Model
from hcov._reply import Report
from hcov.dask._cluster import MOST_VALUES, Cluster, on_own_server, portable_model
from hcov.v1 import array_pb2, operator_pb2

# Each request names all the pieces after its own.
_MOST_PIECES = 1024
_DEFAULT_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class _Operands:
    """Pieces of rows, each of which goes up to a server once. Without `right`, B is A."""

    model: Model
    left: list[Sparse]
    right: list[Sparse] | None = None


def _rows(name: str, matrix: Any, unknowns: int) -> Any:
    """A server would count the rows of a piece, so these checks cannot be left to it."""
    if is_sparse(matrix):
        require_real(name, matrix.dtype)
        rows = sparse.csr_array(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix)
    else:
        rows = sparse.csr_array(np.atleast_2d(table(name, matrix)))
    count, columns = rows.shape
    require(
        columns == unknowns, f"{name}: {columns} columns; it must have one per unknown, {unknowns}"
    )
    require(count, f"{name}: 0 rows; it must have at least 1")
    if (bad := np.flatnonzero(~np.isfinite(rows.data))).size:
        row = np.searchsorted(rows.indptr, bad[0], side="right")
        raise InvalidArgumentError(
            f"{name}: {rows.data[bad[0]]} in row {row}; values must be finite"
        )
    return rows


def _cut(rows: Any, tasks: int, other_rows: int) -> list[Sparse]:
    """A piece for each task, or more if its product with so many other rows would be too large."""
    count = rows.shape[0]
    size = min(math.ceil(count / tasks), MOST_VALUES // other_rows)
    size = max(size, math.ceil(count / _MOST_PIECES))
    return [Sparse("rows", rows[first : first + size]) for first in range(0, count, size)]


# A strip meets Q with its own piece once, where square blocks would do so for each block. It also
# holds its block of the diagonal, so a relative tolerance never chases a block of nearly zeros.
def _strip(operands: _Operands, number: int) -> tuple[Floats, Report]:
    left = operands.left if operands.right else operands.left[number:]
    right = operands.right[number] if operands.right else left[0]
    encoder = Encoder()
    pieces = [matrix.sparse for matrix in map(encoder.matrix, left) if matrix is not None]
    request = operator_pb2.ProjectRequest(
        left=array_pb2.Matrix(pieces=array_pb2.SparsePieces(pieces=pieces)),
        right=encoder.matrix(right),
    )
    reply = on_own_server(operands.model)._compute(request, encoder)
    return reply["product"], reply.report


def _assemble(cluster: Cluster, operands: _Operands) -> Floats:
    pieces = operands.right or operands.left
    edges = np.cumsum([0, *(piece.shape[0] for piece in pieces)])
    values = np.empty((sum(piece.shape[0] for piece in operands.left), edges[-1]))
    arguments = [(number,) for number in range(len(pieces))]
    for number, (strip, report) in cluster.map("strip", _strip, cluster.share(operands), arguments):
        first, end = edges[number : number + 2]
        if operands.right:
            values[:, first:end] = strip
        else:
            corner = strip[: end - first]
            values[first:, first:end], values[first:end, first:] = strip, strip.T
            values[first:end, first:end] = np.where(np.tri(end - first), corner, corner.T)
        cluster.reports.append(report)
    return values


def project(
    prior: Covariance,
    left: MatrixLike,
    right: "MatrixLike | None" = None,
    *,
    dask_client: "distributed.Client | None" = None,
) -> Floats:
    """The matrix A Q Bᵀ, as from `prior.project`. Its report is `prior.report`."""
    model = portable_model(prior)
    tolerance = _DEFAULT_TOLERANCE if model.tolerance is None else model.tolerance
    require(0 < tolerance < 1, f"tolerance: {tolerance:g}; it must lie between 0 and 1")
    a = _rows("left", left, model.unknowns)
    b = None if right is None else _rows("right", right, model.unknowns)
    # The errors of a symmetric product's strips count twice.
    repeats = math.sqrt(2) if b is None else 1.0
    model = replace(model, tolerance=tolerance / repeats)
    with Cluster(dask_client) as cluster:
        # The cost lies with the operand of fewer rows, so that is the one to share out.
        is_transposed = b is not None and b.shape[0] > a.shape[0]
        if b is None:
            operands = _Operands(model, _cut(a, cluster.task_count, a.shape[0]))
        else:
            whole, split = (b, a) if is_transposed else (a, b)
            pieces = _cut(split, cluster.task_count, whole.shape[0])
            operands = _Operands(model, [Sparse("left", whole)], pieces)
        values = _assemble(cluster, operands)
        error = repeats * max(report.error_estimate for report in cluster.reports)
        shortfall = (
            f"tolerance: {tolerance:g} was not met; rounding stops the estimated error at "
            f"{error:.1e}"
        )
        cluster.conclude(prior, error, [] if error <= tolerance else [shortfall])
    return values.T if is_transposed else values
