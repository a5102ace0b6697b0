"""Fitting a kernel and a noise level to data."""

from collections.abc import Iterable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from hcov._arrays import Floats, MatrixLike, field, vector, whole_number
from hcov._covariance import Covariance, shape_of
from hcov._encoder import Encoder, checked_name
from hcov._listings import decode
from hcov._reply import Report
from hcov._survey import Drift, Measurement, Noise, copy_measurement, encode_mean, encode_parts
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
class Fit:
    kernel: Kernel
    noise: float | Floats  # In the form that was given, ready to pass on.
    log_likelihood: float  # Restricted; comparable between fits with the same data and drift.
    parameters: dict[str, FittedParameter]  # Those that were free.
    drift: dict[str, float]
    validation: CrossValidation
    residuals: Floats  # Each observation less its cross-validated prediction.
    standardized_residuals: Floats
    evaluations: int
    report: Report


def fit(
    prior: Covariance,
    observations: ArrayLike,
    *,
    measurement: "Measurement | None" = None,
    noise: MatrixLike = 0.0,
    drift: str | ArrayLike = "constant",
    prior_mean: ArrayLike = 0.0,
    fixed: str | Iterable[str] = (),
    folds: int = 0,
) -> Fit:
    """Maximizes the restricted likelihood, starting from the prior's kernel and from `noise`.

    measurement: H. Without it, the observations are values at the prior's own points.
    noise: an array or a matrix is fitted by one factor.
    fixed: parameters to hold, such as "noise", "nu" or "length2".
    folds: of the cross-validation; 0 lets the server choose.
    """
    encoder, start = Encoder(), Noise(noise)
    if measurement is None:
        copy, values = None, field("observations", observations, shape_of(prior))
    else:
        copy, values = copy_measurement(measurement), vector("observations", observations)
    held = [fixed] if isinstance(fixed, str) else fixed
    request = fit_pb2.FitRequest(
        survey=encode_parts(encoder, copy, start, Drift(drift), values),
        prior_mean=encode_mean(encoder, prior_mean, shape_of(prior)),
        fixed=[checked_name(name, "fixed") for name in held],
        folds=whole_number("folds", folds),
    )
    encoder.operand(values, request.observations)
    reply = prior._compute(request, encoder)
    summary, residuals = reply.summary, reply["residuals"]
    return Fit(
        Kernel(summary.kernel),
        start.fitted(summary.noise),
        summary.log_likelihood,
        {parameter.name: decode(FittedParameter, parameter) for parameter in summary.parameters},
        dict(zip(summary.drift_names, reply["drift"].tolist(), strict=True)),
        decode(CrossValidation, summary.validation),
        residuals[:, 0],
        residuals[:, 1],
        summary.evaluations,
        reply.report,
    )
