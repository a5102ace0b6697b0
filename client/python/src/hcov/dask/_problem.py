"""An inversion's input: checked, without its missing observations, and with rows of one size."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from hcov._aggregates import Groups
from hcov._arrays import Floats, MatrixLike, field, real_array, vector
from hcov._covariance import Covariance
from hcov._encoder import copy_matrix
from hcov._errors import InvalidArgumentError, require
from hcov._survey import Rays, Survey
from hcov.dask._drift import Terms, require_seen, terms_of
from hcov.dask._rows import Rows, apply, checked_rows


@dataclass(frozen=True, eq=False)
class UnitRows:
    """Rows over their sizes, so that an error in the Frobenius norm means the same for each."""

    rows: Rows
    sizes: Floats  # Powers of two, which divide without rounding.


@dataclass(frozen=True, eq=False)
class Problem:
    measurement: UnitRows
    observations: Floats  # In the units of those rows, like the noise.
    noise: Floats  # A diagonal or a matrix.
    prior_mean: Floats
    terms: Terms
    aggregates: UnitRows | None
    warnings: list[str]


def _unit_rows(rows: Rows, prior: Covariance) -> UnitRows:
    unknowns = prior.shape[0]
    scale = prior._model.scale.values if prior._model.scale else np.ones(unknowns)
    require(len(scale) == unknowns, f"scale: {len(scale)} values; there are {unknowns} unknowns")
    sizes = np.ldexp(1.0, np.frexp(apply(abs(rows), scale))[1])
    return UnitRows(sparse.csr_array(rows.multiply(1 / sizes[:, None])), sizes)


def _noise(values: Floats, present: NDArray[np.bool_]) -> Floats:
    require(
        values.shape == (len(present),) * values.ndim,
        f"noise: shape {values.shape}; it must be one number or have a row per observation, "
        f"{len(present)}, and as many columns if it is a matrix",
    )
    if values.ndim == 2:
        noise = values[np.ix_(present, present)]
    else:
        noise = np.broadcast_to(values, present.shape)[present]
    require(np.isfinite(noise).all(), "noise: values must be finite")
    variances = noise if noise.ndim == 1 else noise.diagonal()
    require(variances.min() >= 0, f"noise: {variances.min():g}; a variance must be at least 0")
    if noise.ndim == 1:
        return noise
    asymmetry = np.abs(noise - noise.T) - 1e-10 * np.sqrt(np.outer(variances, variances))
    require(asymmetry.max() <= 0, "noise: the matrix must be symmetric")
    noise = (noise + noise.T) / 2
    try:
        # The margin lets a semidefinite matrix pass despite rounding.
        np.linalg.cholesky(noise + np.diag(1e-10 * variances + 1e-300))
    except np.linalg.LinAlgError:
        raise InvalidArgumentError(
            "noise: the matrix has a negative eigenvalue; it must be positive semidefinite"
        ) from None
    return noise


def _prior_mean(value: ArrayLike, prior: Covariance) -> Floats:
    mean, unknowns = real_array("prior_mean", value), prior.shape[0]
    mean = field("prior_mean", mean, prior.field_shape) if mean.ndim else np.full(unknowns, mean)
    require(
        len(mean) == unknowns,
        f"prior_mean: {len(mean)} values; it must be one number or one per unknown, {unknowns}",
    )
    require(np.isfinite(mean).all(), "prior_mean: values must be finite")
    return mean


def _aggregates(value: "MatrixLike | None", prior: Covariance) -> UnitRows | None:
    if value is None:
        return None
    require(
        not isinstance(value, Groups),
        "aggregates: Groups; hcov.dask takes only a matrix, with a row per aggregate",
    )
    rows = checked_rows("aggregates", copy_matrix("aggregates", value), prior.shape[0])
    return _unit_rows(rows, prior)


def check_problem(
    prior: Covariance,
    survey: Survey,
    observations: ArrayLike,
    prior_mean: ArrayLike,
    aggregates: "MatrixLike | None",
) -> Problem:
    require(isinstance(survey, Survey), f"survey: a {type(survey).__name__}; it must be a Survey")
    if isinstance(survey._measurement, Rays):
        raise InvalidArgumentError(
            "measurement: Rays; hcov.dask.invert needs H as a matrix, which `hcov rays` writes"
        )
    rows = checked_rows("measurement", survey._measurement, prior.shape[0])
    values = vector("observations", observations)
    require(
        len(values) == rows.shape[0],
        f"observations: {len(values)} values; there must be one per row of H, {rows.shape[0]}",
    )
    require(not np.isinf(values).any(), "observations: values must be finite, or NaN where missing")
    present = ~np.isnan(values)
    require(present.any(), "observations: all are missing; hcov.dask needs at least one")
    missing = np.count_nonzero(~present)
    unit = _unit_rows(rows[np.flatnonzero(present)], prior)
    noise = _noise(survey._noise._copy.values, present) / unit.sizes
    terms = terms_of(survey._drift, prior)
    require_seen(terms, unit.rows)
    return Problem(
        unit,
        values[present] / unit.sizes,
        noise / (unit.sizes if noise.ndim == 1 else unit.sizes[:, None]),
        _prior_mean(prior_mean, prior),
        terms,
        _aggregates(aggregates, prior),
        [f"observations: dropped {missing} of {len(values)} as missing"] if missing else [],
    )
