"""Crosshole radar travel times from Arrenæs (Looms et al. 2010, Geophysics 75(6))."""

import numpy as np
import pytest

from tests.cli import dense

pytestmark = pytest.mark.usefixtures("real_data")

MODEL = "--kernel exponential(length=2,variance=0.7728) --noise 0.64 --variance"
CELLS = [0, 3630, 5410]
PRINTED = 5e-6  # The reference values have five decimals.


@pytest.mark.parametrize("remote", [False, True], ids=["embedded", "loopback"])
@pytest.mark.parametrize("method", ["dense", "fft", "h2"])
def test_arrenaes(hcov, request, method, remote):
    file = "data/arrenaes/AM13_data.eas"
    where = f"--server {request.getfixturevalue('server')}" if remote else ""
    run = hcov(
        f"invert --grid=-0.5:5.5:60,0.37:12.87:125 {MODEL} --rays {file}:1-4 --obs {file}:5 "
        f"--plot --method {method} {where}"
    )
    mean = run["mean"]
    found = [*run["drift"], mean.min(), mean.max(), *mean[CELLS], run.report["rms_misfit"]]
    expected = [7.20229, 5.60282, 9.18137, 7.83225, 8.14108, 6.59697, 0.28296]
    assert found == pytest.approx(expected, abs=1e-4 * mean.std() + PRINTED)
    assert run["variance"][CELLS] == pytest.approx(
        [0.63086, 0.16899, 0.22010], abs=1e-4 * 0.7728 + PRINTED
    )
    assert run.report["method"] == method
    assert run.report["warnings"] == []
    assert {"mean.png", "variance.png"} < set(run.report["files"])


@pytest.mark.parametrize("method", ["dense", "fft", "h2"])
def test_arrenaes_in_three_dimensions(hcov, method):
    file = "data/arrenaes/AM1234_data.eas"
    axes = [(-0.31, 3.9, 12), (-0.43, 3.8, 11), (0.37, 12.9, 30)]
    run = hcov(
        f"invert {dense.grid_option(axes)} {MODEL} --rays {file}:Sx,Sy,Sz,Rx,Ry,Rz "
        f"--obs {file}:data --method {method}"
    )
    table = np.loadtxt(file, skiprows=10)
    q = dense.exponential(dense.centres(axes), 2, 0.7728)
    h = dense.ray_lengths(axes, table[:, :6])
    exact = dense.posterior(q, h, 0.64 * np.eye(len(h)), table[:, 6], np.ones((len(q), 1)))
    dense.assert_posterior(run, exact, 0.7728)


def test_geo_eas_with_descriptions_and_marks(hcov):
    file = "data/geoeas/ZoneA.dat"
    run = hcov(f"matvec --points {file}:x,y --kernel nugget --x {file}:perm")
    np.testing.assert_allclose(run["y"], np.loadtxt(file, skiprows=10)[:, 4])
    assert "--missing=-999.9999" in run.stderr
