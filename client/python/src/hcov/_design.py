"""Survey design: many candidate surveys against one prior."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from hcov._arrays import Floats
from hcov._covariance import Covariance, model_of
from hcov._encoder import Encoder
from hcov._reply import Reply
from hcov._survey import Mean, Survey, encode_mean, encode_survey
from hcov.v1 import design_pb2


def score(
    prior: Covariance,
    candidates: Iterable[Survey],
    truth: ArrayLike | None,
    prior_mean: Mean | None,
    candidates_before: int = 0,
) -> Reply:
    encoder, model = Encoder(), model_of(prior)
    request = design_pb2.ScoreSurveysRequest(
        candidates=[encode_survey(encoder, survey) for survey in candidates],
        truth=encoder.array(None if truth is None else model.per_unknown("truth", truth)),
        prior_mean=None if prior_mean is None else encode_mean(encoder, prior_mean, model),
        candidates_before=candidates_before,
    )
    return prior._compute(request, encoder)


def score_surveys(
    prior: Covariance,
    candidates: Iterable[Survey],
    *,
    truth: ArrayLike | None = None,
    prior_mean: Mean | None = None,
) -> Floats:
    """A score per candidate; lower is better. NaN, with a warning, marks one that is singular.

    The score is the mean posterior variance. With a true field, it is the relative 2-norm error of
    the posterior mean from that field's data.
    """
    return score(prior, candidates, truth, prior_mean)["scores"]
