"""`hcov kle` against analytic spectra and dense eigendecompositions."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.optimize import brentq
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from tests.cli import dense

EXPONENTIAL = "kle --points p.npy --kernel exponential(length=0.3,variance=2)"


def scatter(count, dimension=2):
    points = np.random.default_rng(count).uniform(size=(count, dimension))
    np.save("p.npy", points)
    return points


def triangle_mass(points):
    """The mass matrix of linear elements on the Delaunay triangles."""
    triangles = Delaunay(points).simplices
    areas = np.abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]])) / 2
    entries = areas[:, None] * (1 + np.eye(3)).ravel() / 12
    where = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    return scipy.sparse.csr_array((entries.ravel(), where))


def spectrum(q, mass=None):
    if mass is not None:
        lower = np.linalg.cholesky(mass)
        q = lower.T @ q @ lower
    return np.linalg.eigvalsh(q)[::-1]


def assert_modes(run, q, exact, mass=None, tolerance=1e-6):
    """Checks values, orthonormality and signs, and that the report is honest."""
    mass = scipy.sparse.identity(len(q)) if mass is None else mass
    values, modes, report = run["eigenvalues"], run["modes"].reshape(len(q), -1), run.report
    count = len(values)
    assert (np.diff(values) <= 0).all()
    assert not report["warnings"]
    error = np.abs(values - exact[:count]).max() / exact[0]
    assert error - 1e-14 <= report["error_estimate"] <= tolerance
    np.testing.assert_allclose(modes.T @ (mass @ modes), np.eye(count), atol=1e-11)
    misfit = q @ (mass @ modes) - modes * values
    residuals = np.sqrt((misfit * (mass @ misfit)).sum(axis=0)) / exact[0]
    assert (residuals <= 2 * np.array(report["residuals"]) + 1e-14).all()
    assert max(report["residuals"]) <= 3 * residuals.max() + 1e-14
    leads = (np.abs(modes) >= 0.6 * np.abs(modes).max(axis=0)).argmax(axis=0)
    assert (modes[leads, np.arange(count)] > 0).all()
    assert report["modes"] == count
    assert report["total_variance"] == pytest.approx(exact.sum(), rel=1e-10)
    assert report["captured"] == pytest.approx(values.sum() / exact.sum(), rel=1e-10)


@pytest.mark.parametrize("method", ["fft", "h2"])
def test_exponential_kernel_has_its_analytic_spectrum(hcov, method):
    cells, length, count = 8000, 0.4, 12
    np.save("w.npy", np.full(cells, 2 / cells))
    run = hcov(
        f"kle --grid -1:1:{cells} --kernel exponential(length={length}) --weights w.npy"
        f" --modes {count} --method {method}"
    )
    # On [-1, 1], mode k is cos(w x - k pi / 2), where w = k pi / 2 + arctan(1 / (length w)).
    phases = np.arange(count) * np.pi / 2
    roots = np.array(
        [brentq(lambda w, p=p: w - p - np.arctan2(1, length * w), p, p + 2) for p in phases]
    )
    exact = 2 * length / (1 + (length * roots) ** 2)
    np.testing.assert_allclose(run["eigenvalues"], exact, atol=1e-6 * exact[0], rtol=0)
    waves = np.cos(dense.centres([(-1, 1, cells)]) * roots - phases)
    waves /= np.sqrt(2 * (waves**2).mean(axis=0))
    leads = (np.abs(waves) >= 0.6 * np.abs(waves).max(axis=0)).argmax(axis=0)
    waves *= np.sign(waves[leads, np.arange(count)])
    np.testing.assert_allclose(run["modes"], waves, atol=1e-3)
    assert run.report["total_variance"] == pytest.approx(2)


@pytest.mark.parametrize(("size", "method"), [(150, "dense"), (1800, "h2")])
def test_unstructured_mesh_matches_dense(hcov, size, method):
    points = scatter(size)
    mass = triangle_mass(points)
    scipy.io.mmwrite("M.mtx", mass)
    q = dense.exponential(points, 0.3, 2)
    exact = spectrum(q, mass.toarray())
    line = f"{EXPONENTIAL} --mass M.mtx --method {method}"
    run = hcov(f"{line} --modes 40")
    assert run.report["method"] == method
    assert_modes(run, q, exact, mass)
    run = hcov(f"{line} --energy 0.95")
    assert_modes(run, q, exact, mass)
    assert run.report["modes"] == np.searchsorted(np.cumsum(exact), 0.95 * exact.sum()) + 1


def test_residuals_hold_the_error_of_a_loose_operator(hcov):
    points = scatter(5000)
    scale = np.exp(3 * points[:, 0])
    np.save("s.npy", scale)
    run = hcov(f"{EXPONENTIAL} --scale s.npy --method h2 --tol 1e-3 --modes 10")
    q = scale[:, None] * dense.exponential(points, 0.3, 2) * scale
    values, modes = run["eigenvalues"], run["modes"]
    residuals = np.linalg.norm(q @ modes - modes * values, axis=0) / values[0]
    assert residuals.min() > 1e-8  # So it has a far field.
    np.testing.assert_allclose(run.report["residuals"], residuals, rtol=0.5)
    assert residuals.max() <= run.report["error_estimate"] <= 1e-3


def test_twelve_points(hcov):
    points = scatter(12)
    weights = np.linspace(0.1, 0.5, 12)
    np.save("w.npy", weights)
    q = dense.exponential(points, 0.3, 2)
    exact = spectrum(q, np.diag(weights))
    line = f"{EXPONENTIAL} --weights w.npy"
    run = hcov(f"{line} --modes 12 --plot")
    assert_modes(run, q, exact, np.diag(weights))
    assert run["eigenvalues"].sum() == pytest.approx(2 * weights.sum())
    assert Path("out/mode6.png").read_bytes().startswith(b"\x89PNG")
    assert "from 1 to the number of unknowns, 12" in hcov(f"{line} --modes 13", status=2).stderr
    for energy in (0.3, 0.99, 1):
        run = hcov(f"{line} --energy {energy}")
        shares = np.cumsum(exact) / exact.sum()
        assert run.report["modes"] == np.searchsorted(shares, energy - 1e-12) + 1
        assert f"{100 * shares[run.report['modes'] - 1]:.6g}%" in run.stdout


SPECTRA = {
    "flat": np.ones(900),
    "one spike": np.r_[1.001, np.ones(899)],
    "two levels": np.r_[np.full(40, 2.0), np.ones(860)],
    "many copies": np.r_[np.full(35, 3.0), 0.9 ** np.arange(865)],
    "near copies": np.r_[3 + 1e-7 * np.arange(35), 0.9 ** np.arange(865)],
    "low rank": np.r_[5.0, 4, 3, np.zeros(897)],
    "slow decay": np.linspace(2, 1, 900),
    "huge": 1e200 * 0.9 ** np.arange(900),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_no_mode_is_lost(hcov, name):
    exact = np.sort(SPECTRA[name])[::-1]
    np.save("q.npy", np.diag(np.random.default_rng(0).permutation(exact)))
    run = hcov("kle --covariance q.npy --modes 50")
    np.testing.assert_allclose(run["eigenvalues"], exact[:50], atol=1e-6 * exact[0], rtol=0)
    np.testing.assert_allclose(run["modes"].T @ run["modes"], np.eye(50), atol=1e-11)
    assert run.report["error_estimate"] <= 1e-6


def test_symmetric_cube_with_a_nugget(hcov):
    axes = [(0, 1, 10)] * 3
    points = dense.centres(axes)
    q = np.exp(-((cdist(points, points) / 0.5) ** 2)) + 0.1 * np.eye(len(points))
    kernel = "gaussian(length=0.5)+nugget(variance=0.1)"
    exact = spectrum(q)
    # The separable kernel has six copies of some eigenvalues, more than the narrowest block.
    for count in (20, 90):
        run = hcov(f"kle {dense.grid_option(axes)} --kernel {kernel} --method fft --modes {count}")
        assert_modes(run, q, exact)


def test_zero_scale_leaves_few_modes_or_none(hcov):
    points = scatter(600)
    np.save("s.npy", 1.0 * (np.arange(600) < 5))
    exact = spectrum(dense.exponential(points[:5], 0.3, 2))
    run = hcov(f"{EXPONENTIAL} --scale s.npy --energy 1")
    np.testing.assert_allclose(run["eigenvalues"], exact)
    np.save("s.npy", np.zeros(600))
    run = hcov(f"{EXPONENTIAL} --scale s.npy --modes 3")
    assert not run["eigenvalues"].any()
    np.testing.assert_allclose(run["modes"].T @ run["modes"], np.eye(3), atol=1e-12)


def test_signs_do_not_depend_on_the_method(hcov):
    line = "kle --grid 0:1:40,0:1.37:41 --kernel exponential(length=0.3) --modes 8 --method"
    np.testing.assert_allclose(hcov(f"{line} fft")["modes"], hcov(f"{line} h")["modes"], atol=1e-4)


def test_entries_serve_smaller_requests_and_outlive_the_server(hcovd):
    scatter(600)
    np.save("w.npy", np.full(600, 2.0))
    server = hcovd("--store store")
    first = server.hcov(f"{EXPONENTIAL} --modes 20", out="first")
    assert first.report["cache"] == "built"
    fewer = server.hcov(f"{EXPONENTIAL} --modes 7 --tol 1e-3")
    assert fewer.report["cache"] == "memory"
    np.testing.assert_array_equal(fewer["modes"], first["modes"][:, :7])
    assert fewer.report["captured"] < first.report["captured"]
    server.restart()
    again = server.hcov(f"{EXPONENTIAL} --modes 19")
    assert again.report["cache"] == "disk"
    np.testing.assert_array_equal(again["modes"], first["modes"][:, :19])
    for other in ("--modes 21", "--modes 20 --tol 1e-9", "--modes 20 --weights w.npy"):
        run = server.hcov(f"{EXPONENTIAL} {other}")
        assert run.report["cache"] == "built"
    np.testing.assert_allclose(run["eigenvalues"], 2 * first["eigenvalues"], rtol=1e-6)


@pytest.mark.parametrize("extent", ["--modes 5000", "--energy 0.9"])
def test_too_many_modes_for_the_memory_are_refused(hcovd, extent):
    line = "kle --grid 0:1:300,0:1:300 --kernel exponential(length=0.001)"
    stderr = hcovd("--memory 256MiB").hcov(f"{line} {extent}", status=1).stderr
    assert "modes of 90000 unknowns" in stderr


def tridiagonal(lower, middle, upper):
    return scipy.sparse.diags([lower, middle, upper], [-1, 0, 1], shape=(500, 500), dtype=float)


@pytest.mark.parametrize(
    ("mass", "cause"),
    [
        (tridiagonal(1, 4, 2), "must be symmetric"),
        (tridiagonal(1, 0, 1), "0 on the diagonal in row 1"),
        (tridiagonal(1, 1.999, 1), "must be positive definite"),
        (tridiagonal(-1, np.r_[1, np.full(498, 2), 1], -1), "singular"),
        (scipy.sparse.identity(499), "499 rows"),
    ],
)
def test_bad_mass_is_refused(hcov, mass, cause):
    scatter(500)
    scipy.io.mmwrite("M.mtx", mass)
    assert cause in hcov(f"{EXPONENTIAL} --mass M.mtx --modes 3", status=2).stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (EXPONENTIAL, "--modes"),
        (f"{EXPONENTIAL} --modes 2.5", "whole number"),
        (f"{EXPONENTIAL} --energy 99", "at most 1"),
        (f"{EXPONENTIAL} --modes 2 --weights w.npy", "weights: 0 in row 1"),
        ("kle --points p.npy --kernel linear --modes 2", "not positive definite"),
        ("kle --covariance q.npy --modes 2", "positive semidefinite"),
    ],
)
def test_bad_requests_are_refused(hcov, line, cause):
    scatter(5)
    np.save("w.npy", np.arange(5.0))
    np.save("q.npy", [[1.0, 2.0], [2.0, 1.0]])
    assert cause in hcov(line, status=2).stderr
