"""Candidate surveys, in batches."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace

import distributed
import numpy as np
from numpy.typing import ArrayLike

from hcov import _design
from hcov._arrays import Floats, field, real_array
from hcov._covariance import Covariance
from hcov._errors import Error, require
from hcov._model import Model
from hcov._reply import Report
from hcov._survey import Survey
from hcov.dask._cluster import Cluster, model_of, on_own_server

# A server gives no more warnings than this in one call.
_LARGEST_BATCH = 1000


def _renumbered(message: str, first: int) -> str:
    return re.sub(r"^candidate (\d+)", lambda found: f"candidate {first + int(found[1])}", message)


def _score_batch(
    goal: tuple[Model, float, Floats | None, Floats | None], first: int, batch: list[Survey]
) -> tuple[Floats, Report]:
    model, tolerance, truth, prior_mean = goal
    prior = on_own_server(model, tolerance)
    try:
        scores = _design.score_surveys(prior, batch, truth=truth, prior_mean=prior_mean)
    except Error as error:
        raise type(error)(_renumbered(str(error), first)) from None
    assert prior.report
    messages = tuple(_renumbered(message, first) for message in prior.report.warnings)
    return scores, replace(prior.report, warnings=messages)


def score_surveys(
    prior: Covariance,
    candidates: Iterable[Survey],
    *,
    truth: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
    dask_client: "distributed.Client | None" = None,
) -> Floats:
    """A score per candidate, as from `hcov.score_surveys`. Its report is `prior.report`."""
    model, tolerance = model_of(prior, 1e-4)
    surveys = list(candidates)
    require(surveys, "candidates: 0 of them; there must be at least 1")
    for number, survey in enumerate(surveys, 1):
        require(
            isinstance(survey, Survey),
            f"candidate {number}: a {type(survey).__name__}; it must be a Survey",
        )
    goal = (
        model,
        tolerance,
        None if truth is None else field("truth", truth, model.field_shape),
        None if prior_mean is None else real_array("prior_mean", prior_mean),
    )
    with Cluster(dask_client) as cluster:
        size = min(math.ceil(len(surveys) / cluster.task_count), _LARGEST_BATCH)
        batches = [(first, surveys[first : first + size]) for first in range(0, len(surveys), size)]
        scored = dict(cluster.map("score", _score_batch, cluster.share(goal), batches))
        scores, reports = zip(*(scored[number] for number in range(len(batches))), strict=True)
        cluster.reports.extend(reports)
        cluster.conclude(prior, max(report.error_estimate for report in reports), tolerance)
    return np.concatenate(scores)
