"""The prior and the posterior variance of every unknown."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from hcov._arrays import Floats
from hcov._covariance import Covariance
from hcov._encoder import Dense, Sparse
from hcov._errors import InvalidArgumentError, NumericalError
from hcov._model import Model
from hcov._posterior import posterior_variance
from hcov._reply import Report
from hcov._survey import Survey
from hcov.dask._cluster import Cluster
from hcov.dask._products import Operands, norm, project_here
from hcov.dask._rows import MOST_VALUES
from hcov.dask._system import QuadraticForm
from hcov.kernels import Kernel

# How far the error of a tile's worst unknown may exceed that of its average one.
_WORST_TO_AVERAGE = 8


def _diagonal(
    matrix: Dense | None, kernel: Kernel | None, point: Floats, lonlat: bool = False
) -> Floats | None:
    """Of one factor. A kernel's is the same at every point."""
    if matrix is not None:
        return matrix.values.diagonal()
    assert kernel
    single = Covariance(point, kernel, lonlat=lonlat)
    single.project([1.0])  # Any other fault of the kernel shows here.
    try:
        return posterior_variance(single, Survey(np.empty((0, 1)), drift="none"))
    except InvalidArgumentError:
        return None


def factor_diagonals(operands: Operands) -> tuple[Floats, Floats] | None:
    """Of D and of E, unless either is a generalized covariance. It runs on a worker."""
    model = operands.model
    axes = len(model.grid.axes) if model.grid else model.points.shape[1] if model.points else 0
    space = _diagonal(model.covariance, model.kernel, np.zeros((1, axes)), model.lonlat)
    time: Floats | None = np.ones(1)
    if model.time_count:
        try:
            time = _diagonal(model.time_covariance, model.time_kernel, np.zeros(1))
        except InvalidArgumentError as error:
            raise InvalidArgumentError(f"time: {error}") from None
    return None if time is None or space is None else (time, space)


def prior_variance(model: Model, time: Floats, space: Floats) -> Floats:
    shape = (model.time_count or 1, math.prod(model.space_shape))
    variance = np.broadcast_to(np.outer(time, space), shape).ravel()
    return variance * model.scale.values**2 if model.scale else variance


def _tile(
    shared: tuple[Operands, Floats, QuadraticForm], pieces: int, unknowns: range, tolerance: float
) -> tuple[Floats, Floats, Floats, Report]:
    """What the data explain of each variance, the squared norm of its gain, and its own error."""
    operands, basis, form = shared
    count = len(unknowns)
    selection = sparse.csr_array(
        (np.ones(count), np.asarray(unknowns), np.arange(count + 1)), shape=(count, len(basis))
    )
    cross, report = project_here(
        operands.model, operands.left[:pieces], Sparse("tile", selection), tolerance
    )
    drift = basis[unknowns].T
    explained, squares = form.evaluate(cross, drift), form.squared_gains(cross, drift)
    worst = report.error_estimate * norm(cross) * min(_WORST_TO_AVERAGE / math.sqrt(count), 1)
    return explained, squares, 2 * worst * np.sqrt(squares), report


def explain(
    cluster: Cluster,
    model: Model,
    shared: tuple[Any, Any, Any],
    pieces: int,
    observations: int,
    psi_error: float,
    tolerance: float,
) -> tuple[Floats, Floats]:
    """What the data take from each prior variance, and its error: 2 kᵀ δc + kᵀ δΨ k for a gain k.

    `shared` has the futures of the operands, whose first `pieces` are H, the drift and the form.
    """
    size = model.unknowns
    count = min(max(cluster.task_count, math.ceil(size * observations / MOST_VALUES)), size)
    if model.time_count:
        # Unknowns of one time share most of the work.
        step = math.ceil(size / count)
        tiles = [range(first, min(first + step, size)) for first in range(0, size, step)]
    else:
        # A relative tolerance would be needlessly tight for a tile far from all the data.
        tiles = [range(first, size, count) for first in range(count)]
    explained, errors = np.empty(size), np.empty(size)
    arguments = [(pieces, tile, tolerance) for tile in tiles]
    for number, (part, squares, own, report) in cluster.map("tile", _tile, shared, arguments):
        explained[tiles[number]], errors[tiles[number]] = part, own + psi_error * squares
        cluster.reports.append(report)
    return explained, errors


def clipped(what: str, variance: Floats, errors: Floats, reference: Floats) -> Floats:
    """A variance below zero by no more than its error is zero."""
    if (negative := np.flatnonzero(variance < -errors - 1e-9 * reference)).size:
        raise NumericalError(
            f"the posterior variance of {what} {negative[0] + 1} comes out as "
            f"{variance[negative[0]]:g}: the prior is not a valid covariance, or the noise is too "
            "small for double precision"
        )
    return np.maximum(variance, 0)
