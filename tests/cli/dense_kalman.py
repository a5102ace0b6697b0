"""The textbook Kalman filter, written without hcov's code."""

import numpy as np

from tests.cli.dense import relative_error


class DenseFilter:
    def __init__(self, q, h, r, mean=0.0, scale=0.0, f=None):
        """`r` is one variance, one per observation, or a matrix."""
        self.q, self.h, self.r, self.f = q, h, r, f
        self.mean = np.full(len(q), mean, dtype=float)
        self.covariance = scale * q

    @property
    def variance(self):
        return np.diag(self.covariance)

    def forecast(self, steps):
        """Moves this filter on without data."""
        for _ in range(steps):
            if self.f is not None:
                self.mean = self.f @ self.mean
                self.covariance = self.f @ (self.f @ self.covariance).T
            self.covariance = self.covariance + self.q
        return self

    def step(self, y, h=None, r=None):
        h = self.h if h is None else h
        r = self.r if r is None else r
        r = r if np.ndim(r) == 2 else r * np.eye(len(h))
        kept = ~np.isnan(y)
        y, h, r = y[kept], h[kept], r[kept][:, kept]
        self.forecast(1)
        cross = self.covariance @ h.T
        gain = np.linalg.solve(h @ cross + r, cross.T).T
        self.mean = self.mean + gain @ (y - h @ self.mean)
        self.covariance -= gain @ cross.T
        self.covariance = (self.covariance + self.covariance.T) / 2
        return self

    def run(self, series, h=None, r=None):
        for y in series:
            self.step(y, h, r)
        return self

    def check(self, run, tolerance=1e-4):
        """The promise for a random walk."""
        average = self.mean.mean()
        assert relative_error(run["mean"] - average, self.mean - average) <= tolerance
        assert np.abs(run["variance"] - self.variance).max() <= tolerance * self.variance.max()
        assert run["variance"].min() >= 0
        assert run.report["error_estimate"] <= tolerance
