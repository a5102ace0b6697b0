"""Singular and overflowing input gives an error, and leaves the heap whole."""

import ctypes.util
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hcov
from tests.programs import run_hcov

LIBRARIES = Path("/usr/lib") / sysconfig.get_config_var("MULTIARCH")
HEAP_CHECK = LIBRARIES / "libc_malloc_debug.so.0"
GRID = hcov.Grid((0, 1, 4), (0, 1, 3))


@pytest.mark.skipif(not HEAP_CHECK.exists(), reason="needs glibc's heap check")
@pytest.mark.usefixtures("work_in_scratch_folder")
@pytest.mark.parametrize("drift", ["constant", "linear"])
@pytest.mark.parametrize("count", [7, 20, 33, 90])
def test_repeated_sites_with_tiny_noise_are_refused_under_a_heap_check(count, drift):
    rng = np.random.default_rng(count)
    np.save("sites.npy", np.tile(rng.random((count, 2)), (3, 1)))
    np.save("values.npy", rng.random(3 * count))
    preloaded = f"{HEAP_CHECK}:{ctypes.util.find_library('stdc++')}"
    run = run_hcov(
        "krige --sites sites.npy --obs values.npy --grid 0:1:5,0:1:5 --noise 1e-10 "
        f"--kernel exponential(length=0.3,variance=1e8) --drift {drift}",
        status=None,
        env={"MALLOC_CHECK_": "3", "LD_PRELOAD": preloaded},
    )
    assert "singular" in run.stderr
    assert len(run.stderr.splitlines()) == 1


@pytest.mark.parametrize("drift", ["none", "constant", "linear"])
@pytest.mark.parametrize("variance", [1e-320, 1e-300, 1e300])
def test_an_extreme_variance_gives_the_answer_or_an_error(variance, drift):
    rng = np.random.default_rng(0)
    sites, values = rng.random((6, 2)), rng.random(6)
    usual = hcov.krige(hcov.Covariance(GRID, "exponential"), sites, values, drift=drift)
    try:
        prior = hcov.Covariance(GRID, f"exponential(variance={variance})")
        mean = hcov.krige(prior, sites, values, drift=drift).mean
    except (hcov.NumericalError, hcov.InvalidArgumentError):
        mean = hcov.krige(hcov.Covariance(GRID, "exponential"), sites, values, drift=drift).mean
    np.testing.assert_allclose(mean, usual.mean, atol=1e-6)


@pytest.mark.parametrize("noise", [1e-300, 1e-100, 1e-20])
def test_a_log_determinant_is_right_with_a_tiny_diagonal(noise):
    logdet = hcov.Covariance(np.array([0.0, 2]), "linear").logdet(noise=noise)
    assert logdet == pytest.approx(np.log(4))


def test_a_product_that_overflows_is_an_error():
    prior = hcov.Covariance(GRID, "exponential")
    with pytest.raises((hcov.NumericalError, hcov.InvalidArgumentError), match="overflow"):
        prior @ np.full(12, 1e308)


@pytest.mark.usefixtures("work_in_scratch_folder")
def test_more_cores_than_blas_has_buffers():
    source, shim = Path(__file__).with_name("many_cores.c"), Path("many_cores.so").resolve()
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", shim], check=True)
    rng = np.random.default_rng(0)
    points, x = rng.random((40_000, 2)), rng.standard_normal((40_000, 64))
    np.save("points.npy", points)
    np.save("x.npy", x)
    run = run_hcov(
        "matvec --points points.npy --kernel exponential --x x.npy --method h",
        env={"LD_PRELOAD": str(shim), "OPENBLAS_NUM_THREADS": "192"},
    )
    exact = np.exp(-cdist(points[:100], points)) @ x
    assert np.linalg.norm(run["y"][:100] - exact) <= 1e-5 * np.linalg.norm(exact)
