"""The textbook Kalman filter, and a smoother that updates every earlier step."""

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

    def run(self, series, smooth=True):
        mean, covariance = self.start
        self.filtered, self.smoothed, self.log_likelihood = [], [], 0.0
        self.innovations = np.full(series.shape, np.nan)
        links = []  # The covariance of the present state with each earlier one.
        for t, data in enumerate(series):
            mean = self._move(t, mean) + self.forcing[t]
            covariance = self._move(t, self._move(t, covariance).T) + self.intervals[t] * self.q
            kept = ~np.isnan(data)
            h, residual = self.h[kept], (data - self.h @ mean)[kept]
            spread = h @ covariance @ h.T + self.r[np.ix_(kept, kept)]
            inverse = np.linalg.inv(spread)
            self.innovations[t, kept] = residual / np.sqrt(np.diag(spread))
            self.log_likelihood -= residual @ inverse @ residual / 2
            self.log_likelihood -= np.linalg.slogdet(2 * np.pi * spread)[1] / 2
            gain = np.linalg.solve(spread, h @ covariance).T
            for j, (earlier, own) in enumerate(self.smoothed):
                link = self._move(t, links[j])
                seen = h @ link
                back = np.linalg.solve(spread, seen).T
                self.smoothed[j] = earlier + back @ residual, own - back @ seen
                links[j] = link - gain @ seen
            mean, covariance = mean + gain @ residual, covariance - gain @ (h @ covariance)
            covariance = (covariance + covariance.T) / 2
            self.filtered.append((mean, covariance))
            if smooth:
                self.smoothed.append((mean, covariance))
                links.append(covariance)
        return self
