"""Inversion: the servers share its costly steps, and one of them checks and completes it."""

import math
import weakref
from dataclasses import dataclass, replace
from typing import Any

import distributed
import numpy as np
from numpy.typing import ArrayLike

from hcov._aggregates import Aggregates
from hcov._arrays import Floats, vector
from hcov._covariance import Covariance
from hcov._diagnostics import Diagnostics
from hcov._encoder import Dense, Encoder
from hcov._errors import NumericalError, require
from hcov._model import Model
from hcov._posterior import Posterior, Wanted, complete, estimate
from hcov._reply import Report
from hcov._survey import Mean, Survey, encode_survey, require_survey
from hcov.dask._cluster import MOST_VALUES, Cluster, on_own_server, portable_model
from hcov.v1 import inversion_pb2


@dataclass(frozen=True, eq=False)
class _Problem:
    model: Model
    survey: Survey
    observations: Floats


# The last H Q Hᵀ of each survey that is still in use, which serves new data and a later variance.
_signals: weakref.WeakKeyDictionary[Survey, tuple[Model, Dense]] = weakref.WeakKeyDictionary()


def _part(shared: tuple[_Problem, Dense | None], part: int, parts: int) -> tuple[Floats, Report]:
    """A strip of H Q Hᵀ; or, given that matrix, a term of the variance. It runs on a worker."""
    (problem, signal), encoder = shared, Encoder()
    request = inversion_pb2.InvertPartRequest(
        survey=encode_survey(encoder, problem.survey, problem.observations),
        part=part,
        parts=parts,
        signal_covariance=encoder.array(signal),
        missing_rows=np.flatnonzero(np.isnan(problem.observations)).tolist(),
    )
    reply = on_own_server(problem.model)._compute(request, encoder)
    return reply["values"], reply.report


def _complete(
    shared: tuple[_Problem, Dense], explained: Floats | None, wanted: Wanted
) -> Posterior:
    """It runs on a worker."""
    (problem, signal), encoder = shared, Encoder()
    request = inversion_pb2.InvertRequest(
        survey=encode_survey(encoder, problem.survey, problem.observations),
        shared=inversion_pb2.SharedWork(signal_covariance=encoder.array(signal)),
    )
    if explained is not None:
        encoder.operand(explained, request.shared.explained)
    done = estimate(on_own_server(problem.model), request, encoder, problem.observations, wanted)
    return _asking(done, None)


def _asking(posterior: Posterior, later: Diagnostics | None) -> Posterior:
    """The posterior with another source for what it computes when it is read."""
    totals = posterior.aggregates
    if totals:
        totals = replace(totals, _kernel=later.averaging_kernel if later else None)
    return replace(posterior, aggregates=totals, _diagnostics=later)


def _signal_covariance(cluster: Cluster, problem: Any, rows: int) -> Dense:
    parts = max(cluster.task_count, math.ceil(rows * rows / MOST_VALUES))
    signal = np.zeros((rows, rows), order="F")
    arguments = [(part, parts) for part in range(parts)]
    for _, (strip, report) in cluster.map("strip", _part, (problem, None), arguments):
        first = rows - len(strip)
        signal[first:, first : first + strip.shape[1]] = strip
        cluster.reports.append(report)
    return Dense(signal)


def _explained(cluster: Cluster, shared: tuple[Any, Any], unknowns: int) -> Floats | None:
    """None if the system does not factor, which a tighter operator may yet mend."""
    total = np.zeros(unknowns)
    arguments = [(part, cluster.task_count) for part in range(cluster.task_count)]
    try:
        for _, (term, report) in cluster.map("tile", _part, shared, arguments):
            total += term
            cluster.reports.append(report)
    except NumericalError:
        return None
    return total


def invert(
    prior: Covariance,
    survey: Survey,
    observations: ArrayLike,
    *,
    prior_mean: Mean = 0.0,
    variance: bool = False,
    aggregates: "Aggregates | None" = None,
    dask_client: "distributed.Client | None" = None,
) -> Posterior:
    """The posterior, as from `hcov.invert`. NaN or a mask marks a missing observation."""
    problem = _Problem(
        portable_model(prior), require_survey(survey), vector("observations", observations)
    )
    rows = len(problem.observations)
    require(
        rows == survey._rows,
        f"observations: {rows} values; there must be one per row of H, {survey._rows}",
    )
    wanted = Wanted(
        prior_mean=prior_mean, variance=variance, aggregates=aggregates, solver="direct"
    )
    with Cluster(dask_client) as cluster:
        given = cluster.share(problem)
        last = _signals.get(survey)
        if last is None or last[0] is not problem.model:
            last = _signals[survey] = problem.model, _signal_covariance(cluster, given, rows)
        shared = given, cluster.share(last[1])
        explained = _explained(cluster, shared, prior.shape[0]) if variance else None
        posterior = cluster.run("complete", _complete, shared, explained, wanted)
        report = posterior.report
        cluster.reports.append(report)
        report = cluster.conclude(prior, report.error_estimate, report.warnings)
    encoder = Encoder()
    request = inversion_pb2.InvertRequest(
        model=problem.model.encode(encoder),
        survey=encode_survey(encoder, survey, problem.observations),
    )
    complete(request, encoder, prior, problem.observations, wanted)
    later = Diagnostics(prior._client, request, encoder)
    return _asking(replace(posterior, report=report, prior=prior), later)
