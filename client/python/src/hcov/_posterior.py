"""Inversion and kriging."""

from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hcov._aggregates import AggregatePosterior, Groups, decode_aggregates, encode_aggregates
from hcov._arrays import Floats, MatrixLike, places, table, vector
from hcov._covariance import Covariance, shape_of
from hcov._draws import Seed, encode_draws
from hcov._encoder import Encoder
from hcov._enums import SOLVERS
from hcov._errors import require
from hcov._reply import Report, optional
from hcov._route import route_of
from hcov._survey import Drift, Noise, Survey, encode_mean, encode_survey
from hcov.v1 import inversion_pb2, kriging_pb2


@dataclass(frozen=True, eq=False)
class Posterior:
    """Fields are flat; reshape them to `prior.field_shape`. What was not asked for is None."""

    mean: Floats
    variance: Floats | None  # Without measurement noise.
    samples: Floats | None  # A column per draw.
    seed: int | None  # Gives the same draws again.
    aggregates: AggregatePosterior | None
    drift: dict[str, float]  # The coefficient of each term.
    rms_misfit: float
    reduced_chi_square: float | None  # Near 1 if the prior and the noise suit the data.
    signal_degrees_of_freedom: float | None
    report: Report
    prior: Covariance

    @property
    def std(self) -> Floats | None:
        return None if self.variance is None else np.sqrt(self.variance)


class Wanted(TypedDict, total=False):
    prior_mean: ArrayLike
    variance: bool
    draws: int
    seed: Seed
    aggregates: "MatrixLike | Groups | None"
    aggregate_covariance: bool
    solver: str


def estimate(
    prior: Covariance, request: Any, encoder: Encoder, observations: Floats, wanted: Wanted
) -> Posterior:
    if unknown := wanted.keys() - Wanted.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    encoder.operand(observations, request.observations)
    mean = encode_mean(encoder, wanted.get("prior_mean", 0.0), shape_of(prior))
    request.prior_mean.CopyFrom(mean)
    request.variance = bool(wanted.get("variance"))
    request.solver = SOLVERS.encode(wanted.get("solver", "auto"))
    request.draws.CopyFrom(encode_draws("draws", wanted.get("draws", 0), wanted.get("seed")))
    if (aggregates := wanted.get("aggregates")) is not None:
        covariance, shape = wanted.get("aggregate_covariance", True), prior._model.space_shape
        request.aggregates.CopyFrom(encode_aggregates(encoder, aggregates, covariance, shape))
    reply = prior._compute(request, encoder)
    summary = reply.summary
    return Posterior(
        reply["mean"],
        reply["variance"] if request.variance else None,
        reply["samples"] if request.draws.count else None,
        request.draws.seed if request.draws.count else None,
        None if aggregates is None else decode_aggregates(reply),
        dict(zip(summary.drift_names, reply["drift"].tolist(), strict=True)),
        summary.rms_misfit,
        optional(summary, "reduced_chi_square"),
        optional(summary, "signal_degrees_of_freedom"),
        reply.report,
        prior,
    )


def invert(
    prior: Covariance,
    survey: Survey,
    observations: ArrayLike,
    *,
    sampling_error: float = 0.0,
    **wanted: Unpack[Wanted],
) -> Posterior:
    """The posterior of the unknowns. NaN or a mask marks a missing observation.

    prior_mean: the known part of the mean; one number, or one per unknown.
    variance: also compute the posterior variance.
    sampling_error: let draws estimate the variance to this share, such as 0.05, if that is quicker.
    draws, seed: also draw so many conditional realizations.
    aggregates: also give the posterior of these; a matrix with a row each, or `Groups`.
    aggregate_covariance: False leaves out their covariance, for when they are too many.
    solver: "auto", "direct" or "iterative".
    """
    encoder, values = Encoder(), vector("observations", observations)
    request = inversion_pb2.InvertRequest(
        survey=encode_survey(encoder, survey, values), sampling_error=sampling_error
    )
    return estimate(prior, request, encoder, values, wanted)


def krige(
    prior: Covariance,
    sites: ArrayLike,
    observations: ArrayLike,
    *,
    noise: MatrixLike = 0.0,
    drift: str | ArrayLike = "constant",
    site_scale: ArrayLike | None = None,
    site_drift: ArrayLike | None = None,
    site_prior_mean: ArrayLike | None = None,
    **wanted: Unpack[Wanted],
) -> Posterior:
    """The posterior at the prior's points, from values at `sites`, which has a row each.

    `noise` and `drift` are as in `Survey`, and the other options as in `invert`. Where the scale,
    the drift or the prior mean is an array, its `site_` argument gives it at the sites.
    """
    encoder, values = Encoder(), vector("observations", observations)
    points = places("sites", sites)
    shape_of(prior)
    # What is cached rests on the sites, and serves any targets.
    if not prior._model.name:
        encoder.route = route_of(points, str(prior._model.kernel or ""))

    def at_sites(name: str, value: ArrayLike | None) -> Any:
        return encoder.array(None if value is None else table(name, value))

    request = kriging_pb2.KrigeRequest(
        sites=kriging_pb2.Sites(
            points=encoder.array(points),
            scale=at_sites("site_scale", site_scale),
            drift=at_sites("site_drift", site_drift),
            prior_mean=at_sites("site_prior_mean", site_prior_mean),
        ),
        noise=Noise(noise).encode(encoder, values),
        drift=Drift(drift).encode(encoder),
    )
    return estimate(prior, request, encoder, values, wanted)


def posterior_variance(prior: Covariance, survey: Survey, *, missing: ArrayLike = ()) -> Floats:
    """The variance that `invert` would give, which needs no data.

    `missing` lists the rows of H that have no observation, or has a truth value for each row.
    """
    shape_of(prior)
    encoder, rows = Encoder(), np.asarray(missing)
    encoded = encode_survey(encoder, survey)
    require(
        rows.ndim == 1 and (rows.size == 0 or rows.dtype.kind in "biu"),
        "missing: it must be a vector of row numbers or of truth values",
    )
    if rows.dtype.kind == "b":
        count = survey._rows
        require(len(rows) == count, f"missing: {len(rows)} truth values; H has {count} rows")
        rows = np.flatnonzero(rows)
    request = inversion_pb2.PosteriorVarianceRequest(survey=encoded, missing_rows=rows.tolist())
    return prior._compute(request, encoder)["variance"]
