"""`hcov krige` against other programs, converted as docs/conventions.md says."""

from pathlib import Path

import numpy as np
import pytest
from pykrige import OrdinaryKriging, OrdinaryKriging3D, UniversalKriging
from scipy.interpolate import RBFInterpolator
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from tests.cli.dense_kriging import files, measure

SITES = np.random.default_rng(7).uniform(0, 10, (150, 2))
VALUES = measure(SITES, 0.01)
TARGETS = np.vstack([np.random.default_rng(8).uniform(-1, 11, (200, 2)), SITES[:3]])
TIGHT = "--method h2 --tol 1e-7"


@pytest.fixture
def problem():
    return f"krige {files(SITES, VALUES, TARGETS)} {TIGHT}"


def assert_agrees(run, mean, variance=None):
    assert run["mean"] == pytest.approx(np.asarray(mean), abs=1e-5)
    if variance is not None:
        assert run["variance"] == pytest.approx(np.asarray(variance), abs=1e-6)


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("method", ["auto", "h2"])
@pytest.mark.parametrize(("answer", "drift"), [("test1", "constant"), ("test2", "linear")])
def test_kt3d(hcov, answer, drift, method):
    """KT3D_H2O (Karanovic, Tonkin and Wilson 2009), from PyKrige's test data."""
    file = "data/kt3d/test_data.txt"
    run = hcov(
        f"krige --sites {file}:1,2 --obs {file}:3 --kernel exponential(length=1000,variance=500) "
        f"--grid 1067250:1072250:100,241446.5:243946.5:100 --drift {drift} --method {method}"
    )
    lines = Path(f"data/kt3d/{answer}_answer.asc").read_text().splitlines()
    north_first = np.array(" ".join(lines[7:107]).split(), dtype=float)
    exact = north_first.reshape(100, 100)[::-1].ravel()
    assert np.abs(run["mean"] - exact).max() <= 1e-4 * exact.std()


@pytest.mark.parametrize(
    ("model", "parameters", "kernel"),
    [
        ("exponential", [2.1, 6, 0.1], "exponential(length=2,variance=2)"),
        ("gaussian", [2.1, 3.5, 0.1], "gaussian(length=2,variance=2)"),
        ("spherical", {"psill": 2, "range": 4, "nugget": 0.1}, "spherical(length=4,variance=2)"),
        ("linear", [0.4, 0.1], "linear(variance=0.4)"),
        ("power", [0.4, 1.5, 0.1], "power(1.5,variance=0.4)"),
    ],
)
def test_pykrige_ordinary(hcov, problem, model, parameters, kernel):
    peer = OrdinaryKriging(*SITES.T, VALUES, model, parameters)
    run = hcov(f"{problem} --kernel {kernel}+nugget(variance=0.1) --variance")
    assert_agrees(run, *peer.execute("points", *TARGETS.T))


def test_pykrige_with_anisotropy_drifts_and_noise(hcov, problem):
    here, there = (np.sin(points[:, 0] + points[:, 1]) for points in (SITES, TARGETS))
    peer = UniversalKriging(
        *SITES.T,
        VALUES,
        "exponential",
        [2.1, 6, 0.1],
        anisotropy_scaling=4,
        anisotropy_angle=40,
        drift_terms=["regional_linear", "specified"],
        specified_drift=[here],
        exact_values=False,
    )
    mean, variance = peer.execute("points", *TARGETS.T, specified_drift_arrays=[there])
    np.save("here.npy", np.column_stack([here**0, SITES, here]))
    np.save("there.npy", np.column_stack([there**0, TARGETS, there]))
    run = hcov(
        f"{problem} --kernel exponential(length=[2,0.5],angle=40,variance=2) --noise 0.1 "
        "--drift there.npy --site-drift here.npy --variance"
    )
    assert_agrees(run, mean, variance - 0.1)


def test_pykrige_in_three_dimensions(hcov):
    sites, targets = np.random.default_rng(9).uniform(0, 5, (2, 150, 3))
    values = measure(sites)
    stretch = {"anisotropy_scaling_y": 2, "anisotropy_scaling_z": 4, "anisotropy_angle_z": 30}
    peer = OrdinaryKriging3D(*sites.T, values, "exponential", [2, 6, 0], **stretch)
    run = hcov(
        f"krige {files(sites, values, targets)} {TIGHT} --variance "
        "--kernel exponential(length=[2,1,0.5],angle=[30,0,0],variance=2)"
    )
    assert_agrees(run, *peer.execute("points", *targets.T))


@pytest.mark.parametrize(
    ("peer_kernel", "kernel"),
    [
        (kernels.RBF([2, 1]), f"gaussian(length=[{8**0.5},{2**0.5}],variance=3)"),
        (kernels.Matern(2, nu=0.5), "exponential(length=2,variance=3)"),
        (kernels.Matern(2, nu=0.8), "matern(0.8,length=2,variance=3)"),
        (kernels.Matern([1, 3], nu=2.5), "matern(2.5,length=[1,3],variance=3)"),
        (kernels.RationalQuadratic(2, alpha=1), f"inverse_quadric(length={8**0.5},variance=3)"),
    ],
)
def test_scikit_learn(hcov, problem, peer_kernel, kernel):
    noise = np.linspace(0.01, 0.1, len(SITES))
    np.save("noise.npy", noise + 0.02)
    prior = 3 * peer_kernel + kernels.WhiteKernel(0.02)
    peer = GaussianProcessRegressor(prior, alpha=noise, optimizer=None).fit(SITES, VALUES)
    mean, deviation = peer.predict(TARGETS, return_std=True)
    run = hcov(f"{problem} --kernel {kernel} --noise noise.npy --drift none --variance")
    assert_agrees(run, mean, deviation**2 - 0.02)


@pytest.mark.parametrize(
    ("name", "epsilon", "degree", "smoothing", "kernel"),
    [
        ("thin_plate_spline", 1, 1, 0, "thin_plate"),
        ("thin_plate_spline", 1, 2, 0.1, "thin_plate"),
        ("linear", 1, 0, 0.1, "linear"),
        ("multiquadric", 4, 0, 0, "multiquadric(length=0.25)"),
        ("inverse_multiquadric", 2, 1, 0.01, "inverse_multiquadric(length=0.5)"),
        ("inverse_quadratic", 2, 1, 0, "inverse_quadric(length=0.5)"),
        ("gaussian", 2, -1, 0, "gaussian(length=0.5)"),
    ],
)
def test_scipy_radial_bases(hcov, problem, name, epsilon, degree, smoothing, kernel):
    peer = RBFInterpolator(
        SITES, VALUES, kernel=name, epsilon=epsilon, degree=degree, smoothing=smoothing
    )
    drift = ["none", "constant", "linear", "quadratic"][degree + 1]
    run = hcov(f"{problem} --kernel {kernel} --drift {drift} --noise {smoothing}")
    assert_agrees(run, peer(TARGETS))
