"""The textbook Kalman filter and the smoother of Rauch, Tung and Striebel, without hcov's code."""

import numpy as np


class DenseSmoother:
    def __init__(self, q, h, noise, times, initial=0.0, transitions=None, forcing=0.0, mean=0.0):
        """`noise` is one variance, one per observation, or a matrix."""
        self.q, self.h, self.intervals = q, h, np.diff(times, prepend=0)
        self.r = noise if np.ndim(noise) == 2 else noise * np.eye(len(h))
        self.start = np.full(len(q), mean, float), initial + 0 * q
        self.transitions = transitions or [None] * len(times)
        self.forcing = np.broadcast_to(forcing, (len(times), len(q)))

    def _move(self, t, x):
        return x if self.transitions[t] is None else self.transitions[t] @ x

    def simulate(self, rng):
        def root(covariance):
            values, vectors = np.linalg.eigh(covariance)
            return vectors * np.sqrt(values.clip(0))

        process, noise, series = root(self.q), root(self.r), []
        state = self.start[0] + root(self.start[1]) @ rng.standard_normal(len(self.q))
        for t, interval in enumerate(self.intervals):
            change = np.sqrt(interval) * process @ rng.standard_normal(len(state))
            state = self._move(t, state) + self.forcing[t] + change
            series.append(self.h @ state + noise @ rng.standard_normal(len(self.h)))
        return np.array(series)

    def run(self, series):
        (mean, covariance), predicted = self.start, []
        self.filtered, self.log_likelihood = [], 0.0
        self.innovations = np.full(series.shape, np.nan)
        for t, data in enumerate(series):
            mean = self._move(t, mean) + self.forcing[t]
            covariance = self._move(t, self._move(t, covariance).T) + self.intervals[t] * self.q
            predicted.append((mean, covariance))
            kept = ~np.isnan(data)
            cross, residual = covariance @ self.h[kept].T, (data - self.h @ mean)[kept]
            spread = self.h[kept] @ cross + self.r[np.ix_(kept, kept)]
            self.innovations[t, kept] = residual / np.sqrt(np.diag(spread))
            self.log_likelihood -= residual @ np.linalg.solve(spread, residual) / 2
            self.log_likelihood -= np.linalg.slogdet(2 * np.pi * spread)[1] / 2
            gain = np.linalg.solve(spread, cross.T).T
            mean, covariance = mean + gain @ residual, covariance - gain @ cross.T
            self.filtered.append((mean, (covariance + covariance.T) / 2))
            covariance = self.filtered[-1][1]
        self._predicted = predicted
        return self

    @property
    def smoothed(self):
        states = [self.filtered[-1]]
        for t in reversed(range(len(self.filtered) - 1)):
            (mean, covariance), (ahead, spread) = self.filtered[t], self._predicted[t + 1]
            # A smooth kernel is singular to rounding.
            regular = spread + 1e-13 * np.diag(np.diag(spread))
            gain = np.linalg.solve(regular, self._move(t + 1, covariance)).T
            later, later_covariance = states[-1]
            states.append(
                (
                    mean + gain @ (later - ahead),
                    covariance + gain @ (later_covariance - spread) @ gain.T,
                )
            )
        return states[::-1]
