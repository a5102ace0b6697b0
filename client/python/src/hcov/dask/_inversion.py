"""Inversion: the workers make the products with Q, and this process factors H Q Hᵀ + R."""

import math
from dataclasses import dataclass, replace

import distributed
import numpy as np
from numpy.typing import ArrayLike

from hcov._aggregates import AggregatePosterior
from hcov._arrays import Floats, MatrixLike
from hcov._covariance import Covariance
from hcov._errors import NumericalError, require
from hcov._model import Model
from hcov._posterior import Posterior
from hcov._reply import Report
from hcov._survey import Survey
from hcov.dask._cluster import Cluster, model_of, on_own_server
from hcov.dask._problem import Problem, check_problem
from hcov.dask._products import Operands, Product, multiply, norm
from hcov.dask._rows import apply, as_rows, cut
from hcov.dask._system import System
from hcov.dask._variance import clipped, explain, factor_diagonals, prior_variance

# Compressed operators gain nothing beyond this.
_TIGHTEST = 1e-13
_ROUNDING = 2 * np.finfo(float).eps
_PROBES = 8
# No variance is held to less than this share of its prior.
_VARIANCE_FLOOR = 1e-10
# Errors are estimated to first order, which holds while δΨ is small beside Ψ's least eigenvalue.
_MOST_DISTURBANCE = 0.1


def _relative(errors: Floats | float, sizes: Floats | float) -> float:
    """The largest ratio, and 1 at most."""
    return float(np.max(errors / np.maximum(np.maximum(sizes, errors), np.finfo(float).tiny)))


def _variation(values: Floats) -> float:
    """The norm about the average, or the plain one of values that hardly vary."""
    about_average, size = norm(values - values.mean()), norm(values)
    return about_average if about_average > 1e-6 * size else size


def _fields(
    shared: tuple[Operands, Floats], weights: Floats, coefficients: Floats, tolerance: float
) -> tuple[Floats, float, Report]:
    """Q Hᵀ ξ + X β, and the norm of its error. It runs on a worker."""
    operands, basis = shared
    sources, first = np.zeros((len(basis), weights.shape[1])), 0
    for piece in operands.left:
        if first < len(weights):  # The pieces of the aggregates come after those of H.
            sources += apply(as_rows(piece).T, weights[first : first + piece.shape[0]])
        first += piece.shape[0]
    prior = on_own_server(operands.model, tolerance)
    fields = prior._matmat(sources)
    assert prior.report
    return fields + basis @ coefficients, prior.report.error_estimate * norm(fields), prior.report


class _TooLoose(Exception):
    """The products' errors must shrink by about `factor`."""

    def __init__(self, factor: float) -> None:
        self.factor = min(max(factor, 1e-4), 0.1)


@dataclass(frozen=True, eq=False)
class _Mean:
    values: Floats
    drift: Floats
    misfit: Floats
    chi_square: float
    own_error: float  # The norm of the error of the last product with Q.
    errors: Floats  # Columns whose squares add up to those of the error that Ψ causes.


class _Inversion:
    """Rounds of work with ever tighter products, until the answer meets its tolerance."""

    def __init__(
        self, cluster: Cluster, model: Model, tolerance: float, problem: Problem, variance: bool
    ) -> None:
        self.cluster, self.model, self.tolerance, self.problem = cluster, model, tolerance, problem
        self.wants_variance = variance
        self.error = 0.0  # The worst of this round.
        self.count = len(problem.observations)
        # One symmetric product of H above A gives H Q Hᵀ, H Q Aᵀ and A Q Aᵀ.
        parts = [unit.rows for unit in (problem.measurement, problem.aggregates) if unit]
        total = sum(rows.shape[0] for rows in parts)
        pieces = [
            cut(rows, math.ceil(cluster.task_count * rows.shape[0] / total), total)
            for rows in parts
        ]
        self.measurement_pieces = len(pieces[0])
        self.operands = Operands(model, [piece for part in pieces for piece in part])
        self.shared = cluster.share(self.operands), cluster.share(problem.terms.basis)
        self.diagonals = cluster.run("diagonal", factor_diagonals, self.shared[0])
        self.needs_definite = variance or problem.aggregates is not None
        require(
            self.diagonals or not self.needs_definite,
            "kernel: it is not positive definite here; hcov.dask gives a variance or aggregates "
            "only for an ordinary covariance, so ask for the mean alone, or use hcov.invert",
        )

    def first_tolerance(self) -> float:
        """Only a start: errors grow by about the ratio of signal to noise."""
        noise = self.problem.noise
        least = float((noise if noise.ndim == 1 else noise.diagonal()).min())
        signal = math.prod(float(d.max()) for d in self.diagonals) if self.diagonals else 0
        share = least / signal if signal > 0 else 0
        return self.tolerance * 0.01 * math.sqrt(min(max(share, 1e-8), 1))

    def run(self, prior: Covariance) -> Posterior:
        first = inner = max(self.first_tolerance(), _TIGHTEST)
        product: Product | None = None
        while True:
            if product is None or product.relative_error > max(inner, _TIGHTEST):
                product = None  # Frees it first.
                product = multiply(self.cluster, self.operands, self.shared[0], inner)
            self.inner, self.is_last = inner, inner <= _TIGHTEST
            # Nothing amplifies the error of the mean's own product, so it starts looser.
            self.last_product = inner if self.is_last else self.tolerance / 100 * inner / first
            try:
                return self.attempt(prior, product)
            except _TooLoose as shortfall:
                inner = max(min(inner, product.relative_error) * shortfall.factor, _TIGHTEST)

    def admit(self, error: float) -> None:
        error /= 1 - self.disturbance
        if not (error <= self.tolerance or self.is_last):
            raise _TooLoose(0.3 * self.tolerance / error)
        self.error = max(self.error, error)

    def factor(self, product: Product) -> System:
        problem, signal = self.problem, product.values[: self.count, : self.count]
        system = System(signal, problem.noise, apply(problem.measurement.rows, problem.terms.basis))
        size = norm(product.values)
        self.psi_error = product.error + _ROUNDING * size
        self.disturbance = self.psi_error * system.inverse_norm() if size else 0.0
        if not (self.disturbance <= _MOST_DISTURBANCE or self.is_last):
            raise _TooLoose(0.3 * _MOST_DISTURBANCE / self.disturbance)
        if not (self.disturbance < 1 and (size or math.isfinite(system.inverse_norm()))):
            advice = 1e-11 * size * problem.measurement.sizes.max() ** 2
            raise NumericalError(
                "H Q Hᵀ + R is numerically singular: under this kernel some observations follow "
                f"from the others. Give them a noise variance above {advice:.0e}, or choose a "
                "rougher kernel"
            )
        if self.needs_definite and not system.is_definite:
            raise NumericalError(
                "H Q Hᵀ + R is not positive definite, so there is no posterior variance: the prior "
                "is not a valid covariance"
            )
        return system

    def fields(self, weights: Floats, drift: Floats, tolerance: float) -> tuple[Floats, float]:
        fields, error, report = self.cluster.run(
            "fields", _fields, self.shared, weights, drift, tolerance
        )
        self.cluster.reports.append(report)
        return fields, error

    def mean(self, system: System) -> _Mean:
        """It errs by K δΨ ξ, for the gain K, and by the error of its own product.

        The first is taken twice: for δΨ ξ at its largest but in a random direction, and for what
        the mean leaves of the system's first equation, which needs no estimate of δΨ.
        """
        problem, h = self.problem, self.problem.measurement.rows
        innovation = problem.observations - h @ problem.prior_mean
        weights, drift = system.solve(innovation[:, None])
        fields, own_error = self.fields(weights, drift, self.last_product)
        values, weights = problem.prior_mean + fields[:, 0], weights[:, 0]
        misfit = problem.observations - h @ values
        noise = problem.noise
        residual = misfit - (noise * weights if noise.ndim == 1 else noise @ weights)
        probes = np.random.default_rng(0).standard_normal((self.count, _PROBES))
        probes *= self.psi_error * norm(weights) / norm(probes)
        errors, _ = self.fields(*system.solve(np.column_stack([residual, probes])), 0.1)
        self.admit(_relative(own_error + norm(errors), _variation(values)))
        return _Mean(values, drift[:, 0], misfit, float(innovation @ weights), own_error, errors)

    def variance(self, system: System) -> Floats:
        explained, errors = explain(
            self.cluster,
            self.model,
            (*self.shared, self.cluster.share(system.quadratic_form())),
            self.measurement_pieces,
            self.count,
            self.psi_error,
            self.inner,
        )
        assert self.diagonals
        prior = prior_variance(self.model, *self.diagonals)
        variance = prior - explained
        reference = np.maximum(np.where(prior > 0, prior, variance.max()), variance)
        floor = min(1, _VARIANCE_FLOOR / self.tolerance) * reference
        self.admit(
            _relative(errors + _ROUNDING * reference, np.clip(100 * variance, floor, reference))
        )
        return clipped("unknown", variance, errors, reference)

    def aggregates(self, system: System, product: Product, mean: _Mean) -> AggregatePosterior:
        assert self.problem.aggregates
        a, sizes = self.problem.aggregates.rows, self.problem.aggregates.sizes
        cross, prior = np.split(product.values[:, self.count :], [self.count])
        drift = apply(a, self.problem.terms.basis).T
        gains, multipliers = system.solve(cross, drift)
        covariance = prior - cross.T @ gains - drift.T @ multipliers
        # A variance is the quadratic form of the whole product with [−gain; 1].
        errors = self.psi_error * (np.diff(a.indptr).clip(0, 1) + np.sum(gains**2, axis=0))
        before, after = prior.diagonal(), covariance.diagonal()
        reference = np.maximum(np.clip(100 * after, 0.001 * before, before), after)
        self.admit(_relative(errors, reference))
        np.fill_diagonal(covariance, clipped("aggregate", after, errors, reference))
        covariance = (covariance + covariance.T) / 2 * np.outer(sizes, sizes)
        values, variance = sizes * apply(a, mean.values), covariance.diagonal().copy()
        # As if the error of the last product never changed sign within an aggregate.
        own_error = mean.own_error / math.sqrt(a.shape[1]) * norm(sizes * abs(a).sum(axis=1))
        error = own_error + norm(sizes[:, None] * apply(a, mean.errors))
        self.admit(_relative(error, max(_variation(values), 0.001 * math.sqrt(variance.sum()))))
        return AggregatePosterior(values, variance, before * sizes**2, covariance)

    def attempt(self, prior: Covariance, product: Product) -> Posterior:
        problem, self.error = self.problem, 0.0
        system = self.factor(product)
        mean = self.mean(system)
        aggregates = self.aggregates(system, product, mean) if problem.aggregates else None
        variance = self.variance(system) if self.wants_variance else None
        freedom = self.count - len(mean.drift)
        report = self.cluster.conclude(prior, self.error, self.tolerance, problem.warnings)
        prior.report = replace(report, solver="direct", iterations=0)
        return Posterior(
            mean=mean.values,
            variance=variance,
            samples=None,
            seed=None,
            aggregates=aggregates,
            drift=dict(
                zip(problem.terms.names, (problem.terms.to_user @ mean.drift).tolist(), strict=True)
            ),
            rms_misfit=norm(mean.misfit * problem.measurement.sizes) / math.sqrt(self.count),
            reduced_chi_square=(
                mean.chi_square / freedom if freedom > 0 and mean.chi_square >= 0 else None
            ),
            signal_degrees_of_freedom=(
                system.signal_degrees_of_freedom(problem.noise) if self.needs_definite else None
            ),
            report=prior.report,
            prior=prior,
        )


def invert(
    prior: Covariance,
    survey: Survey,
    observations: ArrayLike,
    *,
    prior_mean: ArrayLike = 0.0,
    variance: bool = False,
    aggregates: "MatrixLike | None" = None,
    dask_client: "distributed.Client | None" = None,
) -> Posterior:
    """The posterior, as from `hcov.invert`. NaN or a mask marks a missing observation.

    The survey's H and the aggregates must be matrices. This process factors H Q Hᵀ + R.
    """
    model, tolerance = model_of(prior, 1e-4)
    problem = check_problem(prior, survey, observations, prior_mean, aggregates)
    with Cluster(dask_client) as cluster:
        return _Inversion(cluster, model, tolerance, problem, bool(variance)).run(prior)
