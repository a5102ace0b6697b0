"""Fitting a kernel and a noise level to data."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from hcov._arrays import Floats, real_array, whole_number
from hcov._covariance import Covariance, model_of, with_model
from hcov._encoder import Encoder, checked_name
from hcov._errors import require
from hcov._listings import decode
from hcov._measurements import Measurement, Rays, Sites
from hcov._model import Model
from hcov._noise import Noise, NoiseLike
from hcov._notebook import Summarized
from hcov._parts import refitted
from hcov._reply import Reply, Report
from hcov._stacking import Stacking, by_variable, per_variable
from hcov._survey import (
    CONSTANT,
    Drift,
    DriftLike,
    Mean,
    Survey,
    Surveys,
    encode_mean,
    encode_parts,
    encode_survey,
    is_joint,
    joined_observations,
    listed,
)
from hcov.kernels import Kernel
from hcov.v1 import fit_pb2


@dataclass(frozen=True)
class FittedParameter:
    value: float
    standard_error: float  # NaN where the likelihood has no curvature.
    on_bound: bool


@dataclass(frozen=True)
class CrossValidation:
    folds: int
    rms_error: float
    mean_absolute_error: float
    standardized_mean: float  # Near 0 for a model that fits.
    standardized_deviation: float  # Near 1.
    coverage: float  # The share of the observations within their 95% interval.


@dataclass(frozen=True, eq=False)
class Fit(Summarized):
    kernel: Kernel  # Of the first term of the prior that has one.
    noise: Any  # In the form that was given, ready to pass on. A list for a list of surveys.
    log_likelihood: float  # Restricted; comparable between fits with the same data and drift.
    parameters: dict[str, FittedParameter]  # Those that were free.
    drift: dict[str, float]
    validation: CrossValidation
    residuals: Floats  # Each observation less its cross-validated prediction.
    standardized_residuals: Floats
    evaluations: int
    report: Report
    prior: Covariance | None = None  # With the fitted values, ready to pass on.


def _is_measurement(item: object) -> bool:
    return isinstance(item, Rays | Sites | dict) or getattr(item, "ndim", 0) == 2


def _surveys(measurement: Any, noise: Any, drift: DriftLike) -> Surveys:
    if isinstance(measurement, Survey) or is_joint(measurement):
        is_unset = np.isscalar(noise) and noise == 0 and drift is CONSTANT
        require(is_unset, "noise, drift: a Survey has its own; give them there")
        return measurement  # type: ignore[no-any-return]
    if not (isinstance(measurement, list | tuple) and any(map(_is_measurement, measurement))):
        return Survey(measurement, noise=noise, drift=drift)
    count = len(measurement)
    noises = [noise] * count if np.isscalar(noise) else noise
    require(
        isinstance(noises, list | tuple) and len(noises) == count,
        f"noise: it must be one number, or a list with the noise of each of the {count} surveys",
    )
    return [Survey(h, noise=r, drift=drift) for h, r in zip(measurement, noises, strict=True)]


def fit(
    prior: Covariance,
    observations: ArrayLike | Sequence[ArrayLike],
    *,
    measurement: "Measurement | Sequence[Measurement] | Surveys | None" = None,
    noise: "NoiseLike | Sequence[NoiseLike]" = 0.0,
    drift: DriftLike = CONSTANT,
    prior_mean: Mean = 0.0,
    fixed: str | Iterable[str] = (),
    folds: int = 0,
) -> Fit:
    """Maximizes the restricted likelihood, starting from the prior's values and from `noise`.

    measurement: H as in `Survey`, or a `Survey`. Without it, the observations are values at the
        prior's own points. A list of them takes lists of observations and noise.
    noise: an array or a matrix is fitted by one factor, and a `Covariance` term by term.
    fixed: parameters to hold, such as "noise", "nu", "length2", "flux.variance" or "flux".
    folds: of the cross-validation; 0 lets the server choose.

    Under `Coregionalized`, point data are given as in `krige`. Each B stays positive semidefinite,
    and each variable gets a noise of its own.
    """
    encoder, model = Encoder(), model_of(prior)
    drift, start, stacking = by_variable(model, drift), noise, None
    if isinstance(measurement, Sites):
        stacking = Stacking.of(model, measurement._arrays["sites"].shape[0], observations)
        measurement = stacking.spread(measurement, prior_mean) if stacking else measurement
    elif measurement is None and model.variables:
        points = math.prod(model.space_shape)
        is_table = (
            isinstance(observations, Mapping) or real_array("observations", observations).ndim == 2
        )
        stacking = Stacking.of(model, points, observations) if is_table else None
        stacking = stacking or Stacking(model, np.arange(float(model.time_count)), points, True)
    if stacking:
        observations, noise = (
            stacking.flat("observations", observations),
            stacking.flat("noise", noise),
        )
    if measurement is None:
        noises, values, is_list = (
            [Noise(noise)],
            model.per_unknown("observations", observations),
            False,
        )
        survey = encode_parts(encoder, None, noises[0], Drift(drift), values)
    else:
        surveys = _surveys(measurement, noise, drift)
        noises, is_list = [member._noise for member in listed(surveys)], is_joint(surveys)
        values = joined_observations(surveys, observations)
        survey = encode_survey(encoder, surveys, values)
    held = [fixed] if isinstance(fixed, str) else fixed
    request = fit_pb2.FitRequest(
        survey=survey,
        prior_mean=encode_mean(encoder, prior_mean, model),
        fixed=[checked_name(name, "fixed") for name in held],
        folds=whole_number("folds", folds),
    )
    encoder.operand(values, request.observations)
    reply = prior._compute(request, encoder)
    result = decode_fit(reply, prior, noises, is_list)
    factors = np.array([term.multiple for term in reply.summary.noise_terms])
    if not model.variables or is_list or len(factors) == 1 or isinstance(result.noise, Covariance):
        return result
    # Each variable has a factor of its own.
    if stacking and (each := per_variable(model, start)) is not None:
        return replace(result, noise=each * factors)
    if stacking and np.ndim(cast(Any, noise)) == 0:
        return replace(result, noise=factors)
    variables = np.arange(len(values)) * len(factors) // len(values)
    if measurement is not None:
        (sites,) = listed(surveys)[0]._measurement._pieces.values()
        variables = sites._arrays["sites"].values[:, -1].astype(int)  # type: ignore[union-attr]
    return replace(result, noise=factors[variables] * noises[0].shape_of_fit)


def decode_fit(reply: Reply, prior: Covariance, noises: list[Noise], is_list: bool = False) -> Fit:
    summary, residuals = reply.summary, reply["residuals"]
    terms = iter(summary.noise_terms)
    fitted = [start.fitted(terms) for start in noises]
    fitted = [with_model(r, prior._client) if isinstance(r, Model) else r for r in fitted]
    return Fit(
        Kernel(next((term.kernel for term in summary.prior_terms if term.kernel), "nugget")),
        fitted if is_list else fitted[0],
        summary.log_likelihood,
        {parameter.name: decode(FittedParameter, parameter) for parameter in summary.parameters},
        dict(zip(summary.drift_names, reply["drift"].tolist(), strict=True)),
        decode(CrossValidation, summary.validation),
        residuals[:, 0],
        residuals[:, 1],
        summary.evaluations,
        reply.report,
        with_model(refitted(model_of(prior), iter(summary.prior_terms)), prior._client),
    )
