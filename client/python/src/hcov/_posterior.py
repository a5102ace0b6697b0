"""The posterior, and the calls for it that are always linear."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hcov._aggregates import (
    AggregatePosterior,
    Aggregates,
    Label,
    decode_aggregates,
    encode_aggregates,
)
from hcov._arrays import Floats, places, vector
from hcov._covariance import Covariance, model_of, with_model
from hcov._diagnostics import Diagnostics
from hcov._draws import Seed, encode_draws
from hcov._encoder import Encoder
from hcov._enums import SOLVERS
from hcov._errors import InvalidArgumentError, require
from hcov._measurements import Sites
from hcov._noise import Noise, NoiseLike
from hcov._notebook import Summarized
from hcov._parts import chosen_parts
from hcov._reply import Reply, Report, optional
from hcov._route import route_of
from hcov._stacking import Stacking, by_variable
from hcov._survey import (
    Drift,
    DriftLike,
    Mean,
    Surveys,
    encode_mean,
    encode_survey,
    listed,
)
from hcov._zones import numbered
from hcov.v1 import inversion_pb2, kriging_pb2


@dataclass(frozen=True, eq=False)
class Posterior(Summarized):
    """Fields are flat; reshape them to `prior.field_shape`. What was not asked for is None.

    For `Blocks`, posterior["flux"] is the posterior of that part, and likewise for a variable of
    `Coregionalized`. The server computes `log_likelihood`, `weights` and `drift_covariance` when
    they are first read.
    """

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
    _diagnostics: Diagnostics | None = dataclasses.field(default=None, repr=False)
    # Of a part: where its drift terms are among all.
    _drift_rows: tuple[int, ...] | None = dataclasses.field(default=None, repr=False)

    __iter__ = None  # Else indexing would make it look like a sequence.

    def __getitem__(self, key: str | int) -> Self:
        variables = self.prior._model.variables
        name = variables[key] if variables and isinstance(key, int) else str(key)
        part = chosen_parts("posterior", self.prior._model, [name])[name]
        # A term without a part's name is shared by all.
        terms = [
            (row, term)
            for row, term in zip(
                self._drift_rows or range(len(self.drift)), self.drift, strict=True
            )
            if term.startswith(f"{name}.") or "." not in term
        ]
        fields: dict[str, Any] = {
            name: values[part.rows] for name, values in self._fields().items() if values is not None
        }
        return replace(
            self,
            **fields,
            aggregates=self.aggregates._of_part(name) if self.aggregates else None,
            drift={term.removeprefix(f"{name}."): self.drift[term] for _, term in terms},
            prior=with_model(part.model, self.prior._client),
            _drift_rows=tuple(row for row, _ in terms),
        )

    def _fields(self) -> dict[str, Any]:
        """Those with a row per unknown."""
        return {"mean": self.mean, "variance": self.variance, "samples": self.samples}

    def _diagnostic(self, name: str) -> Any:
        if self._diagnostics is None:
            raise InvalidArgumentError(
                f"{name}: only a linear inversion with H as a matrix, or kriging, has it"
            )
        return self._diagnostics[name]

    @property
    def log_likelihood(self) -> float:
        """Of all observations; restricted, as that of `fit` is."""
        return float(self._diagnostic("log_likelihood"))

    @property
    def weights(self) -> Floats:
        """ξ, with one per observation, which makes the mean s0 + X β + Q Hᵀ ξ."""
        return np.asarray(self._diagnostic("weights"))

    @property
    def drift_covariance(self) -> Floats:
        """Of the coefficients, in the order of `drift`."""
        rows = list(range(len(self.drift)) if self._drift_rows is None else self._drift_rows)
        if not rows:
            return np.empty((0, 0))
        return np.asarray(self._diagnostic("drift_covariance")[np.ix_(rows, rows)])

    @property
    def std(self) -> Floats | None:
        return None if self.variance is None else np.sqrt(self.variance)


class Wanted(TypedDict, total=False):
    prior_mean: Mean
    variance: bool
    draws: int
    seed: Seed
    aggregates: "Aggregates | None"
    aggregate_covariance: bool
    solver: str


def complete(
    request: Any, encoder: Encoder, prior: Covariance, observations: Floats, wanted: Wanted
) -> list[Label]:
    """Adds what inversion and kriging share to a request. Returns the labels of its aggregates."""
    if unknown := wanted.keys() - Wanted.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    encoder.operand(observations, request.observations)
    mean = encode_mean(encoder, wanted.get("prior_mean", 0.0), model_of(prior))
    request.prior_mean.CopyFrom(mean)
    request.variance = bool(wanted.get("variance"))
    request.solver = SOLVERS.encode(wanted.get("solver", "auto"))
    request.draws.CopyFrom(encode_draws("draws", wanted.get("draws", 0), wanted.get("seed")))
    if (aggregates := wanted.get("aggregates")) is None:
        return []
    message, labels = encode_aggregates(encoder, aggregates, prior._model)
    message.skip_covariance = not wanted.get("aggregate_covariance", True)
    request.aggregates.CopyFrom(message)
    return labels


def estimate(
    prior: Covariance, request: Any, encoder: Encoder, observations: Floats, wanted: Wanted
) -> Posterior:
    labels = complete(request, encoder, prior, observations, wanted)
    reply = prior._compute(request, encoder)
    later = Diagnostics(prior._client, request, encoder)
    return Posterior(*decode_posterior(prior, request, reply, labels, later))


def decode_posterior(
    prior: Covariance, request: Any, reply: Reply, labels: list[Label], later: Diagnostics | None
) -> tuple[Any, ...]:
    """The fields of a `Posterior`, in order."""
    summary, kernel = reply.summary, later.averaging_kernel if later else None
    return (
        reply["mean"],
        reply["variance"] if request.variance else None,
        reply["samples"] if request.draws.count else None,
        request.draws.seed if request.draws.count else None,
        decode_aggregates(reply, labels, kernel) if labels else None,
        dict(zip(summary.drift_names, reply["drift"].tolist(), strict=True)),
        summary.rms_misfit,
        optional(summary, "reduced_chi_square"),
        optional(summary, "signal_degrees_of_freedom"),
        reply.report,
        prior,
        later,
    )


def krige(
    prior: Covariance,
    sites: ArrayLike,
    observations: ArrayLike | Mapping[str, ArrayLike],
    *,
    noise: "NoiseLike | Mapping[str, ArrayLike]" = 0.0,
    drift: DriftLike | Sequence[str] = "constant",
    site_scale: ArrayLike | None = None,
    site_drift: ArrayLike | None = None,
    site_prior_mean: ArrayLike | None = None,
    site_times: ArrayLike | None = None,
    site_zones: ArrayLike | None = None,
    site_lengths: ArrayLike | None = None,
    site_angles: ArrayLike | None = None,
    variance_of: str | Sequence[str] = (),
    **wanted: Unpack[Wanted],
) -> Posterior:
    """The posterior at the prior's points, from values at `sites`, which has a row each.

    `noise` and `drift` are as in `Survey`, the `site_` arguments as in `Sites`, and the other
    options as in `invert`.

    Under `Coregionalized`, the observations have a column per variable, with NaN where one was not
    measured. Noise, drift and prior mean may be lists or dicts by variable. `variance_of` names the
    variables whose variance alone is wanted.

    Under a space-time prior, each observation has a site and a time. Or else they are a table with
    a row for each of `site_times`, by default the prior's, and a column per site.
    """
    encoder, model, points = Encoder(), model_of(prior), places("sites", sites)
    # What is cached rests on the sites, and serves any targets.
    if not (model.name or model.parts):
        encoder.route = route_of(points, str(model.kernel or ""))
    if site_zones is not None and prior.zones:
        site_zones = numbered("site_zones", site_zones, prior.zones)
    stacking = Stacking.of(model, len(points), observations, site_times)
    given = Sites(
        points,
        scale=site_scale,
        drift=site_drift,
        prior_mean=site_prior_mean,
        times=None if stacking else site_times,
        zones=site_zones,
        lengths=site_lengths,
        angles=site_angles,
    )
    if stacking:
        given = stacking.spread(given, wanted.get("prior_mean", 0.0))
        observations, noise = (
            stacking.flat("observations", observations),
            stacking.flat("noise", noise),
        )
    values = vector("observations", observations)
    arrays = {name.removeprefix("site_"): encoder.array(own) for name, own in given._arrays.items()}
    request = kriging_pb2.KrigeRequest(
        sites=kriging_pb2.Sites(points=arrays.pop("sites"), **arrays),
        noise=Noise(noise).encode(encoder, values),
        drift=Drift(by_variable(model, drift)).encode(encoder),
        variance_of=[variance_of] if isinstance(variance_of, str) else variance_of,
    )
    if request.variance_of:
        wanted["variance"] = True
    return estimate(prior, request, encoder, values, wanted)


def posterior_variance(prior: Covariance, survey: Surveys, *, missing: ArrayLike = ()) -> Floats:
    """The variance that `invert` would give, which needs no data.

    `missing` lists the rows of H that have no observation, or has a truth value for each row.
    """
    model_of(prior)
    encoder, rows = Encoder(), np.asarray(missing)
    encoded = encode_survey(encoder, survey)
    require(
        rows.ndim == 1 and (rows.size == 0 or rows.dtype.kind in "biu"),
        "missing: it must be a vector of row numbers or of truth values",
    )
    if rows.dtype.kind == "b":
        count = sum(member._rows for member in listed(survey))
        require(len(rows) == count, f"missing: {len(rows)} truth values; H has {count} rows")
        rows = np.flatnonzero(rows)
    request = inversion_pb2.PosteriorVarianceRequest(survey=encoded, missing_rows=rows.tolist())
    return prior._compute(request, encoder)["variance"]
