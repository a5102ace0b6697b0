"""Small space-time priors: their options, and their matrices by np.kron."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from tests.cli import dense


@dataclass
class Prior:
    options: str
    time: np.ndarray
    space: np.ndarray
    scale: np.ndarray

    @property
    def size(self):
        return len(self.scale)

    @property
    def matrix(self):
        return np.kron(self.time, self.space) * np.outer(self.scale, self.scale)

    def multiply(self, x):
        """Q x, for priors too large to write out."""
        table = (self.scale * x).reshape(len(self.time), -1)
        return self.scale * (self.time @ table @ self.space).ravel()


def time_factor(kind, count, rng):
    times = np.cumsum(rng.uniform(0.2, 1.8, count))
    np.save("times.npy", times)
    if kind == "explicit":
        root = rng.standard_normal((count, count + 3))
        np.save("d.npy", root @ root.T / count)
        return "--time-covariance d.npy", root @ root.T / count
    lags = cdist(times[:, None], times[:, None])
    kernel, matrix = {
        "exponential": ("exponential(length=3,variance=2)", 2 * np.exp(-lags / 3)),
        "gaussian": ("gaussian(length=40)", np.exp(-((lags / 40) ** 2))),
        "identity": ("nugget", np.eye(count)),
    }[kind]
    return f"--times times.npy --time-kernel {kernel}", matrix


def scale_of(kind, times, points, rng):
    if kind == "none":
        return np.ones(times * points)
    scale = np.outer(rng.uniform(0.5, 3, times), rng.uniform(0.5, 3, points))
    if kind == "separable_zeros":
        scale[1] = scale[:, ::4] = 0
    if kind.startswith("mixed"):
        scale *= rng.uniform(0.6, 1.6, scale.shape)
    if kind == "mixed_zeros":
        scale[rng.random(scale.shape) < 0.2] = 0
    return scale.ravel()


def make_prior(times, points, time="exponential", scale="none"):
    """Writes the files. `points` is a count of scattered points, or the axes of a grid."""
    rng = np.random.default_rng(5)
    options, in_time = time_factor(time, times, rng)
    if isinstance(points, int):
        places = rng.random((points, 2))
        np.save("points.npy", places)
        options += " --points points.npy"
    else:
        places = dense.centres(points)
        options += f" {dense.grid_option(points)}"
    options += " --kernel exponential(length=0.3,variance=1.5)"
    values = scale_of(scale, times, len(places), rng)
    if scale != "none":
        np.save("scale.npy", values)
        options += " --scale scale.npy"
    return Prior(options, in_time, dense.exponential(places, 0.3, 1.5), values)
