"""How the unknowns s are observed: y = H s + v, with s ~ N(s0 + X β, Q) and v ~ N(0, R)."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hcov._arrays import Floats, number, real_array, table, vector
from hcov._encoder import Dense, Encoder, checked_name
from hcov._enums import TRENDS
from hcov._errors import require
from hcov._measurements import Measured, Measurement
from hcov._model import Model
from hcov._noise import Noise, NoiseLike
from hcov._parts import chosen_parts, parts_of
from hcov.v1 import survey_pb2

DriftLike: TypeAlias = str | ArrayLike | Mapping[str, str | ArrayLike]
Mean: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


class _Default(str):
    """A drift that nobody chose, and that gives way to another survey's."""

    __slots__ = ()


CONSTANT: str = _Default("constant")


class Drift:
    """A copy of X: a trend's name, a table, or one of those for each of some parts."""

    def __init__(self, drift: DriftLike) -> None:
        require(drift is not None, 'drift: None; for a known mean, give "none"')
        self.is_chosen = not isinstance(drift, _Default)
        self._parts: dict[str, Drift] = {}
        if isinstance(drift, Mapping):
            self._parts = {checked_name(name, "part"): Drift(own) for name, own in drift.items()}
            drift = "none"
        self._trend = TRENDS.encode(drift) if isinstance(drift, str) else None
        self._table = None if isinstance(drift, str) else Dense(table("drift", drift))

    def is_same(self, other: "Drift") -> bool:
        if self._table and other._table:
            ours, theirs = (t.values.reshape(t.shape[0], -1) for t in (self._table, other._table))
            return np.array_equal(ours, theirs)
        return (self._trend, self._parts.keys()) == (other._trend, other._parts.keys()) and all(
            own.is_same(other._parts[name]) for name, own in self._parts.items()
        )

    def encode(self, encoder: Encoder) -> survey_pb2.Drift:
        if self._parts:
            return survey_pb2.Drift(
                parts=[
                    survey_pb2.PartDrift(part=name, drift=own.encode(encoder))
                    for name, own in self._parts.items()
                ]
            )
        return survey_pb2.Drift(trend=self._trend, table=encoder.array(self._table))


class Survey:
    """H, R and X, copied and hashed once. Keep it to invert one data set after another.

    measurement: a dense or sparse matrix with a row per observation, `Rays`, `Sites`, or for
        `invert` a `LinearOperator`. For `Blocks` it may be a dict of those by part, and an
        observation is then their sum.
    noise: the variance of the errors: one number, one per observation, a dense or sparse matrix,
        or a `Covariance` over the observations.
    drift: "none", "constant", "linear", "quadratic", or a table with a column per term. For
        `Blocks` it may be a dict of those; a part that it leaves out has none.
    """

    def __init__(
        self, measurement: Measurement, *, noise: NoiseLike = 0.0, drift: DriftLike = CONSTANT
    ) -> None:
        self._measurement = Measured(measurement)
        self._noise = Noise(noise)
        self._drift = Drift(drift)

    @property
    def _rows(self) -> int:
        return self._measurement.rows


Surveys: TypeAlias = Survey | Sequence[Survey]


def encode_parts(
    encoder: Encoder,
    measurement: Measured | None,
    noise: Noise | None,
    drift: Drift | None = None,
    observations: Floats | None = None,
) -> survey_pb2.Survey:
    message = measurement.encode(encoder) if measurement else survey_pb2.Survey()
    if noise:
        message.noise.CopyFrom(noise.encode(encoder, observations))
    if drift:
        message.drift.CopyFrom(drift.encode(encoder))
    return message


def require_survey(survey: Any) -> Survey:
    require(
        isinstance(survey, Survey),
        f"survey: a {type(survey).__name__}; it must be a Survey, as in hcov.Survey(H, noise=0.01)",
    )
    return survey  # type: ignore[no-any-return]


def is_joint(surveys: object) -> bool:
    return isinstance(surveys, list | tuple) and any(isinstance(s, Survey) for s in surveys)


def listed(surveys: Surveys) -> list[Survey]:
    given: Any = surveys if is_joint(surveys) else [surveys]
    return [require_survey(survey) for survey in given]


def joined_observations(surveys: Surveys, observations: Any) -> Floats:
    """For a list of surveys there is a vector each, or one with all."""
    is_nested = isinstance(observations, list | tuple) and any(map(np.ndim, observations))
    if not (is_joint(surveys) and is_nested):
        return vector("observations", observations)
    all_surveys = listed(surveys)
    require(
        len(observations) == len(all_surveys),
        f"observations: {len(observations)} vectors, for {len(all_surveys)} surveys",
    )
    vectors = []
    for count, (survey, given) in enumerate(zip(all_surveys, observations, strict=True), 1):
        name = f"observations: survey {count}"
        vectors.append(vector(name, np.atleast_1d(real_array(name, given))))
        require(
            len(vectors[-1]) == survey._rows,
            f"{name}: {len(vectors[-1])} values; there must be one per row of H, {survey._rows}",
        )
    return np.concatenate(vectors)


def _shared_drift(surveys: list[Survey]) -> Drift:
    drifts = [survey._drift for survey in surveys]
    chosen = [drift for drift in drifts if drift.is_chosen] or drifts
    require(
        all(drift.is_same(chosen[0]) for drift in chosen),
        "drift: the surveys differ in it; they share one, so give the same to each, or to one only",
    )
    return chosen[0]


def encode_survey(
    encoder: Encoder, surveys: Surveys, observations: Floats | None = None
) -> survey_pb2.Survey:
    first, *others = members = listed(surveys)
    if not others:
        return encode_parts(encoder, first._measurement, first._noise, first._drift, observations)
    message, row = encode_parts(encoder, None, None, _shared_drift(members)), 0
    for survey in members:
        own = None if observations is None else observations[row : row + survey._rows]
        row += survey._rows
        message.joint.append(survey._measurement.encode_joint(encoder))
        message.joint[-1].noise.CopyFrom(survey._noise.encode(encoder, own))
    return message


def _mean_values(name: str, mean: Mean, model: Model) -> Floats:
    if not isinstance(mean, Mapping):
        array = real_array(name, mean)
        if model.variables and array.shape == (len(model.variables),):
            return np.repeat(array, model.unknowns // len(array))
        return model.per_unknown(name, array) if array.ndim else np.array(number(name, mean))
    whole = np.zeros(model.unknowns)
    for part_name, part in chosen_parts(name, model, mean).items():
        field = f"{name}: part {part_name!r}"
        own, size = _mean_values(field, mean[part_name], part.model), part.model.unknowns
        require(own.shape in ((), (size,)), f"{field}: {own.size} values, for {size} unknowns")
        whole[part.rows] = own
    return whole


def per_unknown(name: str, given: Mean, model: Model) -> Floats:
    """From one number, a field, or a dict of those with every part."""
    if isinstance(given, Mapping):
        missing = [part for part in parts_of(model) if part not in given]
        require(not missing, f"{name}: the parts {missing} are missing; give every part")
    values = _mean_values(name, given, model)
    return np.full(model.unknowns, values) if values.ndim == 0 else values


def encode_mean(
    encoder: Encoder, mean: Mean, model: Model, name: str = "prior_mean"
) -> survey_pb2.PriorMean:
    values = _mean_values(name, mean, model)
    if values.ndim == 0:
        return survey_pb2.PriorMean(constant=float(values))
    return survey_pb2.PriorMean(values=encoder.array(values))
