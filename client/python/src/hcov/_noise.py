"""R, the covariance of the observations' errors."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from hcov._arrays import Floats, MatrixLike, is_sparse, real_array, vector
from hcov._encoder import Dense, Encoder, Sparse
from hcov._errors import require
from hcov._model import Model
from hcov._parts import refitted
from hcov.v1 import survey_pb2

if TYPE_CHECKING:
    from hcov._covariance import Covariance

NoiseLike: TypeAlias = "MatrixLike | Covariance"


def _copy(noise: Any) -> Dense | Sparse | Model:
    require(noise is not None, "noise: None; for no noise, give 0")
    if isinstance(model := getattr(noise, "_model", None), Model):
        return model
    if is_sparse(noise) and noise.shape == (noise.shape[0],) * 2:
        diagonal = noise.diagonal()
        if noise.count_nonzero() != np.count_nonzero(diagonal):
            return Sparse("noise", noise)
        noise = diagonal
    array = real_array("noise", noise)
    is_matrix = array.ndim == 2 and array.shape[1] != 1
    return Dense(array if is_matrix or array.ndim == 0 else vector("noise", array))


class Noise:
    """A copy of R: one variance, one per observation, a matrix, or a model."""

    def __init__(self, noise: Any) -> None:
        self._copy = _copy(noise)

    def fitted(self, terms: Iterator[Any]) -> Any:
        """In the form that was given. A fit gives the variance itself, or a factor on an array."""
        if isinstance(self._copy, Model):
            return refitted(self._copy, terms)
        return next(terms).multiple * self.shape_of_fit

    @property
    def shape_of_fit(self) -> Any:
        """What a fitted factor multiplies, for noise that is no model."""
        assert not isinstance(self._copy, Model)
        return self._copy.values if self._copy.shape else 1.0

    def encode(self, encoder: Encoder, observations: Floats | None = None) -> survey_pb2.Noise:
        copy = self._copy
        if isinstance(copy, Sparse):
            copy = Model(copy.shape[:1], "auto", None, sparse=copy)
        if isinstance(copy, Model):
            # A server too old to know the model refuses the variance.
            return survey_pb2.Noise(model=copy.encode_unrouted(encoder), variance=math.nan)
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
