"""Candidate surveys, in batches."""

import math
from collections.abc import Iterable

import distributed
import numpy as np
from numpy.typing import ArrayLike

from hcov._arrays import Floats, field, real_array
from hcov._covariance import Covariance
from hcov._design import score
from hcov._errors import require
from hcov._model import Model
from hcov._reply import Report
from hcov._survey import Survey
from hcov.dask._cluster import Cluster, on_own_server, portable_model

# A server gives no more warnings than this in one call.
_LARGEST_BATCH = 1000


def _score_batch(
    goal: tuple[Model, Floats | None, Floats | None], first: int, batch: list[Survey]
) -> tuple[Floats, Report]:
    model, truth, prior_mean = goal
    reply = score(on_own_server(model), batch, truth, prior_mean, candidates_before=first)
    return reply["scores"], reply.report


def score_surveys(
    prior: Covariance,
    candidates: Iterable[Survey],
    *,
    truth: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
    dask_client: "distributed.Client | None" = None,
) -> Floats:
    """A score per candidate, as from `hcov.score_surveys`. Its report is `prior.report`."""
    model = portable_model(prior)
    surveys = list(candidates)
    require(surveys, "candidates: 0 of them; there must be at least 1")
    for number, survey in enumerate(surveys, 1):
        require(
            isinstance(survey, Survey),
            f"candidate {number}: a {type(survey).__name__}; it must be a Survey",
        )
    goal = (
        model,
        None if truth is None else field("truth", truth, model.field_shape),
        None if prior_mean is None else real_array("prior_mean", prior_mean),
    )
    with Cluster(dask_client) as cluster:
        size = min(math.ceil(len(surveys) / cluster.task_count), _LARGEST_BATCH)
        batches = [(first, surveys[first : first + size]) for first in range(0, len(surveys), size)]
        scored = dict(cluster.map("score", _score_batch, cluster.share(goal), batches))
        scores, reports = zip(*(scored[number] for number in range(len(batches))), strict=True)
        cluster.reports.extend(reports)
        error = max(report.error_estimate for report in reports)
        cluster.conclude(prior, error, (text for report in reports for text in report.warnings))
    return np.concatenate(scores)
