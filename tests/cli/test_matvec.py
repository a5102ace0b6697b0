from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.cli import dense

AXES = [(-1.5, 2.5, 70), (-3, -1, 45)]
SMALL = "matvec --grid 0:6:6 --kernel exponential"
SMALL_Q = dense.exponential(dense.centres([(0, 6, 6)]), 1)


@pytest.mark.parametrize("method", ["dense", "fft", "h2"])
def test_grid(hcov, method):
    x = np.random.default_rng(1).standard_normal((70 * 45, 7))
    np.save("x.npy", x)
    run = hcov(
        f"matvec {dense.grid_option(AXES)} --kernel exponential(length=[2,0.5],variance=3) "
        f"--x x.npy --method {method} --tol 1e-8"
    )
    exact = dense.exponential(dense.centres(AXES), np.array([2, 0.5]), 3) @ x
    assert dense.relative_error(run["y"], exact) <= 1e-8
    assert run.report["method"] == method
    assert run.report["error_estimate"] <= 1e-8
    assert run.stderr == ""


def test_lonlat_points_with_scale_from_one_csv(hcov):
    rng = np.random.default_rng(2)
    table = rng.uniform([170, 60, 0.5, -1], [190, 85, 2, 1], (3000, 4))
    np.savetxt("t.csv", table, delimiter=",", header="Lon,Lat,s,x", comments="")
    run = hcov(
        "matvec --points t.csv:lon,lat --lonlat --scale t.csv:s --x t.csv:4 --method h2 "
        "--kernel exponential(length=500)"
    )
    lon, lat = np.radians(table[:, :2]).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    scale, x = table[:, 2:].T
    exact = scale * (dense.exponential(6371 * unit, 500) @ (scale * x))
    assert dense.relative_error(run["y"], exact) <= 1e-6


def test_explicit_covariance_to_csv(hcov):
    scipy.io.mmwrite("q.mtx", SMALL_Q, symmetry="symmetric")
    np.savetxt("x.txt", np.eye(6)[:, :2])
    hcov("matvec --covariance q.mtx --x x.txt --format csv")
    assert Path("out/y.csv").read_text().startswith("product1,product2\n")
    y = np.loadtxt("out/y.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(y, SMALL_Q[:, :2], rtol=1e-14)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "dtype", ["<f8", ">f8", "<f4", ">f2", "g", ">i8", "<i4", ">i2", "i1", "<u8", ">u4", "u2", "?"]
)
def test_npy_types(hcov, dtype, order):
    x = (np.arange(12).reshape(6, 2) - 3).astype(dtype, order=order)
    np.save("x.npy", x)
    assert dense.relative_error(hcov(f"{SMALL} --x x.npy")["y"], SMALL_Q @ x.astype(float)) < 1e-12


def test_second_client_is_served_from_the_cache(hcov, server):
    np.save("x.npy", np.ones(6))
    first = hcov(f"{SMALL} --x x.npy --server {server}", out="first")
    second = hcov(f"{SMALL} --x x.npy", out="second", env={"HCOV_SERVER": server})
    assert (first.report["cache"], second.report["cache"]) == ("built", "memory")
    assert second.report["bytes"] > 0
    assert second.report["seconds"].keys() >= {"build", "compute"}
    assert dense.relative_error(second["y"], SMALL_Q.sum(axis=1)) < 1e-12
