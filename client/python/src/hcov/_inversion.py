"""Inversion of data that are linear in the field."""

from collections.abc import Sequence
from typing import Unpack

from numpy.typing import ArrayLike

from hcov._covariance import Covariance, model_of
from hcov._encoder import Encoder
from hcov._errors import require
from hcov._forward import Respondent
from hcov._nonlinear import SEARCH_OPTIONS, Searching, search
from hcov._posterior import Posterior, estimate
from hcov._survey import Surveys, encode_parts, encode_survey, joined_observations, listed
from hcov.v1 import inversion_pb2


def invert(
    prior: Covariance,
    survey: Surveys,
    observations: ArrayLike | Sequence[ArrayLike],
    *,
    sampling_error: float = 0.0,
    **options: Unpack[Searching],
) -> Posterior:
    """The posterior of the unknowns. NaN or a mask marks a missing observation.

    survey, observations: may be lists, for independent surveys that share a drift.
    prior_mean: the known part of the mean; one number, or one per unknown.
    variance: also compute the posterior variance.
    sampling_error: let draws estimate the variance to this share, such as 0.05, if that is quicker.
    draws, seed: also draw so many conditional realizations.
    aggregates: also give the posterior of these; a matrix with a row each, or `Groups`.
    aggregate_covariance: False leaves out their covariance, for when they are too many.
    solver: "auto", "direct" or "iterative".
    transform: "log", "softplus" or (lower, upper), for a field with bounds. It and the options
        of the search are as in `invert_nonlinear`, and the result is a `NonlinearPosterior`.

    For `Blocks`, prior_mean, aggregates and transform may be dicts by part.
    """
    encoder, values = Encoder(), joined_observations(survey, observations)
    shape = (len(values), model_of(prior).unknowns)
    first, *others = listed(survey)
    if first._measurement.is_matrix_free and not others:
        rows = first._rows
        require(len(values) == rows, f"observations: {len(values)} values; H has {rows} rows")
        respondent = Respondent(shape, operator=first._measurement.as_operator(prior._model))
        encoded = encode_parts(encoder, None, first._noise, first._drift, values)
    else:
        respondent, encoded = Respondent(shape), encode_survey(encoder, survey, values)
    request = inversion_pb2.InvertRequest(survey=encoded, sampling_error=sampling_error)
    if respondent.kind or options.get("transform") is not None:
        return search(prior, request, encoder, values, respondent, options)

    for name in SEARCH_OPTIONS & options.keys():
        given = options.pop(name)  # type: ignore[misc]
        require(given is None, f"{name}: it needs a transform; a linear inversion takes one step")
    return estimate(prior, request, encoder, values, options)
