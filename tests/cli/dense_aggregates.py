"""The dense posterior of aggregates, written without hcov's code."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Aggregated:
    mean: np.ndarray
    covariance: np.ndarray
    prior_variance: np.ndarray | None
    chi_square: float
    freedom: float

    def check(self, run, tolerance=1e-4, with_covariance=True):
        """Holds a run to what the tolerance promises, and to its own estimate."""
        estimate = run.report["error_estimate"]
        assert estimate <= tolerance, run.stderr
        allowed = min(tolerance, 3 * estimate + 1e-9)
        spread = self.mean - self.mean.mean() if len(self.mean) > 1 else self.mean
        assert run["aggregate_mean"].shape == self.mean.shape
        assert np.linalg.norm(run["aggregate_mean"] - self.mean) <= allowed * np.linalg.norm(spread)

        variance = np.diag(self.covariance)
        rows = table(run)
        assert np.array_equal(rows["mean"], run["aggregate_mean"])
        if self.prior_variance is None:
            size = np.full(len(variance), variance.max())
            assert np.isnan(rows["prior_sd"]).all()
        else:
            size = np.maximum(self.prior_variance, variance)
            assert (np.abs(rows["prior_sd"] ** 2 - self.prior_variance) <= tolerance * size).all()
        assert (np.abs(rows["posterior_sd"] ** 2 - variance) <= allowed * size).all()
        if with_covariance:
            covariance = run["aggregate_covariance"].reshape(self.covariance.shape)
            assert np.array_equal(covariance, covariance.T)
            errors = np.abs(covariance - self.covariance)
            assert (errors <= allowed * np.sqrt(np.outer(size, size))).all()
        else:
            assert not (run.out / "aggregate_covariance.npy").exists()

    def check_diagnostics(self, run, with_freedom=True):
        assert abs(run.report["reduced_chi_square"] / self.chi_square - 1) < 1e-3
        if with_freedom:
            assert abs(run.report["signal_degrees_of_freedom"] / self.freedom - 1) < 1e-3
        else:
            assert "signal_degrees_of_freedom" not in run.report


def table(run):
    return np.atleast_1d(np.genfromtxt(run.out / "aggregates.csv", delimiter=",", names=True))


def aggregated(a, q, h, r, y, x, prior_mean=0.0, generalized=False):
    """Through the gain and the whole posterior covariance. NaN in y is a missing observation."""
    kept = ~np.isnan(y)
    h, r, y = h[kept], r[kept][:, kept], y[kept]
    known = np.broadcast_to(prior_mean, len(q))
    rows, terms = len(y), x.shape[1]
    qh = q @ h.T
    inverse = np.linalg.inv(np.block([[h @ qh + r, h @ x], [(h @ x).T, np.zeros((terms, terms))]]))
    cross = np.hstack([qh, x])
    gain = cross @ inverse[:, :rows]
    posterior = q - cross @ inverse @ cross.T
    innovation = y - h @ known
    return Aggregated(
        mean=a @ (known + gain @ innovation),
        covariance=a @ posterior @ a.T,
        prior_variance=None if generalized else ((a @ q) * a).sum(axis=1),
        chi_square=innovation @ inverse[:rows, :rows] @ innovation / (rows - terms),
        freedom=np.trace(h @ gain),
    )
