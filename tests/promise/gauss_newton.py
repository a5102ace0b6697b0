"""Dense posterior modes, and small nonlinear problems to try it on."""

import numpy as np
from scipy import optimize, sparse, special
from scipy.spatial.distance import cdist

import hcov


def transform_of(name):
    """g and its derivative."""
    if name is None:
        return (lambda z: z), np.ones_like
    if name == "log":
        return np.exp, np.exp
    if name == "softplus":
        return (lambda z: np.logaddexp(0, z)), special.expit
    lower, width = name[0], name[1] - name[0]
    return (
        lambda z: lower + width * special.expit(z),
        lambda z: width * special.expit(z) * special.expit(-z),
    )


class Mode:
    """Of y = h(z) + v, by MINPACK in whitened unknowns."""

    def __init__(self, q, h, jacobian, y, r, x=None, mean=0.0):
        size, used = len(q), np.isfinite(y)
        x = np.ones((size, 1)) if x is None else x
        r = r * np.eye(len(y)) if np.ndim(r) < 2 else r
        values, vectors = np.linalg.eigh(q)
        basis = np.c_[vectors * np.sqrt(np.maximum(values, 0)), x]
        whiten = np.linalg.inv(np.linalg.cholesky(r[np.ix_(used, used)]))
        on_prior = np.eye(size, basis.shape[1])

        def residuals(c):
            return np.r_[whiten @ (h(mean + basis @ c) - y)[used], c[:size]]

        def slopes(c):
            return np.r_[whiten @ (jacobian(mean + basis @ c) @ basis)[used], on_prior]

        with np.errstate(all="ignore"):
            c = optimize.least_squares(
                residuals, np.zeros(basis.shape[1]), slopes, method="lm", xtol=1e-14, ftol=1e-15
            ).x
        covariance = np.linalg.inv(slopes(c).T @ slopes(c))
        self.z, self.drift = mean + basis @ c, c[size:]
        self.objective = residuals(c) @ residuals(c) / 2
        self.covariance = basis @ covariance @ basis.T


def averages(rng, points, rows, width=0.1):
    """Each row is a weighted mean of the unknowns around a random spot."""
    weights = np.exp(-((cdist(rng.random((rows, points.shape[1])), points) / width) ** 2))
    weights[weights < 1e-3 * weights.max(axis=1, keepdims=True)] = 0
    return weights / weights.sum(axis=1, keepdims=True)


class Mixture:
    """Logarithms of weighted means of e^z, as of conductivities side by side."""

    def __init__(self, seed=0, size=300, rows=60, noise=1e-3, length=0.3, dimension=2):
        self.rng = rng = np.random.default_rng(seed)
        self.points = rng.random((size, dimension))
        self.kernel = f"exponential(length={length})"
        self.q = np.exp(-cdist(self.points, self.points) / length)
        self.h, self.noise = averages(rng, self.points, rows), noise
        self.truth = 1 + np.linalg.cholesky(self.q) @ rng.standard_normal(size)
        self.y = self.forward(self.truth) + np.sqrt(noise) * rng.standard_normal(rows)

    def prior(self, **options):
        return hcov.Covariance(self.points, self.kernel, **options)

    def forward(self, z):
        return np.log(self.h @ np.exp(z))

    def jacobian(self, z):
        return self.h * np.exp(z) / (self.h @ np.exp(z))[:, None]

    def sparse_jacobian(self, z):
        return sparse.coo_array(self.jacobian(z))

    def mode(self, **options):
        options = {"r": self.noise, "y": self.y} | options
        return Mode(self.q, self.forward, self.jacobian, **options)

    def invert(self, prior=None, **options):
        options = {"forward": self.forward, "observations": self.y, "noise": self.noise} | options
        return hcov.invert_nonlinear(self.prior() if prior is None else prior, **options)
