"""A Q Bᵀ, in strips."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import distributed
import numpy as np

from hcov._arrays import Floats, MatrixLike
from hcov._covariance import Covariance
from hcov._encoder import Encoder, Sparse, copy_matrix
from hcov._model import Model
from hcov._reply import Report
from hcov.dask._cluster import Cluster, model_of, on_own_server
from hcov.dask._rows import checked_rows, cut, encode_pieces
from hcov.v1 import operator_pb2


@dataclass(frozen=True, eq=False)
class Operands:
    """Without `right`, the product is symmetric."""

    model: Model
    left: list[Sparse]
    right: list[Sparse] | None = None


@dataclass(frozen=True, eq=False)
class Product:
    values: Floats
    error: float  # In the Frobenius norm.

    @property
    def relative_error(self) -> float:
        return self.error and self.error / max(norm(self.values), self.error)


def norm(values: Floats) -> float:
    """The Frobenius norm, safe from squares that leave the range of doubles."""
    largest = float(max(values.max(initial=0), -values.min(initial=0)))
    if largest == 0 or 1e-100 < largest < 1e100:
        return float(np.linalg.norm(values))
    return largest * float(np.linalg.norm(values / largest))


def project_here(
    model: Model, left: Sequence[Sparse], right: Sparse | None, tolerance: float
) -> tuple[Floats, Report]:
    encoder = Encoder()
    request = operator_pb2.ProjectRequest(
        left=encode_pieces(encoder, left), right=encoder.matrix(right)
    )
    reply = on_own_server(model, tolerance)._compute(request, encoder)
    return reply["product"], reply.report


# A strip meets Q with its own piece once, where square blocks would do so for each block. It also
# holds its block of the diagonal, so a relative tolerance never chases a block of nearly zeros.
def _strip(operands: Operands, number: int, tolerance: float) -> tuple[Floats, Report]:
    if operands.right is not None:
        return project_here(operands.model, operands.left, operands.right[number], tolerance)
    below = operands.left[number:]
    return project_here(operands.model, below, below[0] if len(below) > 1 else None, tolerance)


def multiply(cluster: Cluster, operands: Operands, shared: Any, tolerance: float) -> Product:
    """`shared` is the future of `operands`."""
    pieces = operands.right or operands.left
    edges = np.cumsum([0, *(piece.shape[0] for piece in pieces)])
    values = np.empty((sum(piece.shape[0] for piece in operands.left), edges[-1]))
    # The errors of a symmetric product's strips count twice.
    repeats = 1.0 if operands.right else math.sqrt(2)
    arguments = [(number, tolerance / repeats) for number in range(len(pieces))]
    error = 0.0
    for number, (strip, report) in cluster.map("strip", _strip, shared, arguments):
        first, end = edges[number : number + 2]
        if operands.right:
            values[:, first:end] = strip
        else:
            corner = strip[: end - first]
            values[first:, first:end], values[first:end, first:] = strip, strip.T
            values[first:end, first:end] = (corner + corner.T) / 2
        error = math.hypot(error, repeats * report.error_estimate * norm(strip))
        cluster.reports.append(report)
    return Product(values, error)


def project(
    prior: Covariance,
    left: MatrixLike,
    right: "MatrixLike | None" = None,
    *,
    dask_client: "distributed.Client | None" = None,
) -> Floats:
    """The matrix A Q Bᵀ, as from `prior.project`. Its report is `prior.report`."""
    model, tolerance = model_of(prior, 1e-6)
    a = checked_rows("left", copy_matrix("left", left), model.unknowns)
    b = (
        None
        if right is None
        else checked_rows("right", copy_matrix("right", right), model.unknowns)
    )
    with Cluster(dask_client) as cluster:
        # The cost lies with the operand of fewer rows, so that is the one to share out.
        is_transposed = b is not None and b.shape[0] > a.shape[0]
        if b is None:
            operands = Operands(model, cut(a, cluster.task_count, a.shape[0]))
        else:
            whole, split = (b, a) if is_transposed else (a, b)
            pieces = cut(split, cluster.task_count, whole.shape[0])
            operands = Operands(model, [Sparse("left", whole)], pieces)
        product = multiply(cluster, operands, cluster.share(operands), tolerance)
        cluster.conclude(prior, product.relative_error, tolerance)
    return product.values.T if is_transposed else product.values
