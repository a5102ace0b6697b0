"""A fit ends at the highest maximum, and never below a model that its form contains."""

import warnings

import numpy as np
import pytest

import hcov
from tests.cli.dense_fit import Data, draw, exponential
from tests.promise.references import entries, kernel_of


def fitted(points, kernel, y, **options):
    with warnings.catch_warnings(action="ignore"):
        return hcov.fit(hcov.Covariance(points, kernel), y, **options).log_likelihood


@pytest.mark.parametrize("count", [100, 600])
@pytest.mark.parametrize("waves", [7, 12])
def test_fine_signal_is_not_taken_for_noise(count, waves):
    rng = np.random.default_rng(waves)
    x = rng.uniform(0, 10, (count, 1))
    y = 4 * np.cos(x[:, 0] / 3) + 0.4 * np.sin(waves * x[:, 0]) + 0.03 * rng.standard_normal(count)
    data, squares = Data(y, np.ones((count, 1))), (x - x.T) ** 2
    _, highest = data.maximize(
        lambda variance, length, noise: (
            variance * np.exp(-squares / length**2) + noise * np.eye(count)
        ),
        [3, 4 / waves, 1e-3],
    )
    assert fitted(x, "gaussian", y) > highest - 0.02


@pytest.mark.parametrize("angle", [20, 75, 135])
@pytest.mark.parametrize("count", [200, 700])
def test_a_strong_anisotropy_is_found_at_any_angle(angle, count):
    points = np.random.default_rng(angle).random((count, 2))
    y = draw(exponential(points, np.array([0.8, 0.02]), angle) + 0.05 * np.eye(count))
    truth = f"exponential(length=[0.8,0.02],angle={angle})"
    least = fitted(points, truth, y, fixed=["length", "angle"])
    assert fitted(points, "exponential(length=[1,1],angle=0)", y) > least


@pytest.mark.parametrize("seed", range(3))
def test_a_form_is_as_likely_as_those_that_it_contains(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((150, 2)) * [1, 0.003 if seed else 1]
    psi = entries(kernel_of("gaussian", 0.1), points, points).astype(float)
    y = draw(psi + 0.01 * np.eye(150), seed)
    chain = ["gaussian", "gaussian(length=[1,1])", "gaussian(length=[1,1],angle=0)"]
    chain.append(f"exponential+{chain[-1]}")
    assert (np.diff([fitted(points, kernel, y) for kernel in chain]) > -0.03).all()


def test_the_search_from_the_written_values_finds_a_needle():
    """Points correlate only in a direction that is far narrower than the steps of a scan."""
    points = np.random.default_rng(3).random((250, 2))
    y = draw(exponential(points, np.array([20, 0.002]), 52) + 0.001 * np.eye(250))
    written = "exponential(length=[15,0.003],angle=52)"
    assert fitted(points, written, y) > fitted(points, written, y, fixed=["length", "angle"])
