"""How the unknowns s are observed: y = H s + v, with s ~ N(s0 + X β, Q) and v ~ N(0, R)."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hcov._arrays import Floats, MatrixLike, field, is_sparse, number, real_array, table, vector
from hcov._encoder import Dense, Encoder, Sparse, copy_matrix
from hcov._enums import TRENDS
from hcov._errors import require
from hcov.v1 import survey_pb2


class Rays:
    """Straight rays through a grid: a row each, with coordinates of source, then receiver."""

    def __init__(self, endpoints: ArrayLike) -> None:
        self._endpoints = Dense(np.atleast_2d(table("rays", endpoints)))


Measurement: TypeAlias = "MatrixLike | Rays"


class Noise:
    """A copy of R: one variance, one per observation, or a matrix."""

    def __init__(self, noise: Any) -> None:
        require(noise is not None, "noise: None; for no noise, give 0")
        if is_sparse(noise) and noise.shape == (noise.shape[0],) * 2:
            diagonal = noise.diagonal()
            if noise.count_nonzero() == np.count_nonzero(diagonal):
                noise = diagonal
        array = real_array("noise", noise)
        is_matrix = array.ndim == 2 and array.shape[1] != 1
        self._copy = Dense(array if is_matrix or array.ndim == 0 else vector("noise", array))

    def fitted(self, value: float) -> float | Floats:
        """A fit gives the variance itself, or a factor on an array."""
        return value * self._copy.values if self._copy.shape else value

    def encode(self, encoder: Encoder, observations: Floats | None = None) -> survey_pb2.Noise:
        copy = self._copy
        if copy.shape == ():
            return survey_pb2.Noise(variance=float(copy.values))
        if len(copy.shape) == 2:
            return survey_pb2.Noise(covariance=encoder.array(copy))
        if observations is not None and observations.shape == copy.shape:
            # A missing observation needs no noise; its row is dropped, so any value will do.
            unneeded = np.isnan(observations) & np.isnan(copy.values)
            if unneeded.any():
                copy = Dense(np.where(unneeded, 1.0, copy.values))
        return survey_pb2.Noise(variances=encoder.array(copy))


class Drift:
    """A copy of X: a trend's name, or a table."""

    def __init__(self, drift: str | ArrayLike) -> None:
        require(drift is not None, 'drift: None; for a known mean, give "none"')
        self._trend = TRENDS.encode(drift) if isinstance(drift, str) else None
        self._table = None if isinstance(drift, str) else Dense(table("drift", drift))

    def encode(self, encoder: Encoder) -> survey_pb2.Drift:
        return survey_pb2.Drift(trend=self._trend, table=encoder.array(self._table))


class Survey:
    """H, R and X, copied and hashed once. Keep it to invert one data set after another.

    measurement: a dense or sparse matrix with a row per observation, or `Rays`.
    noise: the variance of the errors: one number, one per observation, or a matrix.
    drift: "none", "constant", "linear", "quadratic", or a table with a column per term.
    """

    def __init__(
        self,
        measurement: Measurement,
        *,
        noise: MatrixLike = 0.0,
        drift: str | ArrayLike = "constant",
    ) -> None:
        self._measurement = copy_measurement(measurement)
        self._noise = Noise(noise)
        self._drift = Drift(drift)

    @property
    def _rows(self) -> int:
        copy = self._measurement
        return int((copy._endpoints if isinstance(copy, Rays) else copy).shape[0])


def copy_measurement(measurement: Measurement) -> Rays | Dense | Sparse:
    return measurement if isinstance(measurement, Rays) else copy_matrix("measurement", measurement)


def encode_parts(
    encoder: Encoder,
    measurement: Rays | Dense | Sparse | None,
    noise: Noise | None,
    drift: Drift | None = None,
    observations: Floats | None = None,
) -> survey_pb2.Survey:
    return survey_pb2.Survey(
        matrix=None if isinstance(measurement, Rays) else encoder.matrix(measurement),
        rays=encoder.array(measurement._endpoints) if isinstance(measurement, Rays) else None,
        noise=noise.encode(encoder, observations) if noise else None,
        drift=drift.encode(encoder) if drift else None,
    )


def require_survey(survey: Survey) -> Survey:
    require(
        isinstance(survey, Survey),
        f"survey: a {type(survey).__name__}; it must be a Survey, as in hcov.Survey(H, noise=0.01)",
    )
    return survey


def encode_survey(
    encoder: Encoder, survey: Survey, observations: Floats | None = None
) -> survey_pb2.Survey:
    require_survey(survey)
    return encode_parts(encoder, survey._measurement, survey._noise, survey._drift, observations)


def encode_mean(encoder: Encoder, mean: ArrayLike, shape: tuple[int, ...]) -> survey_pb2.PriorMean:
    if real_array("prior_mean", mean).ndim == 0:
        return survey_pb2.PriorMean(constant=number("prior_mean", mean))
    return survey_pb2.PriorMean(values=encoder.array(field("prior_mean", mean, shape)))
