"""Coordinates that differ only by rounding, or by a turn of the globe, name one place."""

import numpy as np
import pytest

import hcov
from tests.programs import run_hcov


@pytest.mark.parametrize("corner", [0, -3.3, 512_345.6])
def test_with_a_nugget_the_map_passes_through_data_on_cell_centres(corner):
    grid = hcov.Grid((corner, corner + 0.7, 7), (corner, corner + 1.1, 11))
    typed = np.array([[float(f"{x:.2f}") for x in point] for point in grid.points])
    assert (typed != grid.points).any()
    values = np.random.default_rng(0).standard_normal(77)
    prior = hcov.Covariance(grid, "exponential(length=0.3)+nugget(variance=0.5)")
    got = hcov.krige(prior, typed, values, variance=True)
    np.testing.assert_allclose(got.mean, values, atol=1e-6)
    assert got.variance.max() < 1e-8


def test_a_longitude_may_be_written_either_way():
    sites, values = np.array([[-0.1, 10], [-33.3, 20], [4, 5]]), np.array([1.0, 2, 4])
    kernel = "exponential(length=900)+nugget"
    got = hcov.krige(
        hcov.Covariance(sites + np.array([360, 0]), kernel, lonlat=True), sites, values
    )
    np.testing.assert_allclose(got.mean, values, atol=1e-6)

    with pytest.raises(hcov.InvalidArgumentError, match="rows 1, 4 coincide"):
        twice = np.r_[sites, [[359.9, 10]]]
        hcov.krige(hcov.Covariance(sites, kernel, lonlat=True), twice, np.arange(4.0))


@pytest.mark.usefixtures("work_in_scratch_folder")
@pytest.mark.parametrize("longitudes", ["-185:185:37", "-1:361:181", "0:360:12"])
def test_a_meridian_counts_once_in_a_total(longitudes):
    np.save("sites.npy", [[0.0, 0]])
    np.save("values.npy", [1.0])
    np.save("regions.npy", np.ones(int(longitudes.split(":")[2]) * 6))
    run = run_hcov(
        f"krige --grid={longitudes},-90:90:6 --lonlat --kernel exponential(length=300) "
        "--sites sites.npy --obs values.npy --regions regions.npy"
    )
    assert run["aggregate_mean"].item() == pytest.approx(4 * np.pi * 6371**2)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_linear_drift_runs_across_the_date_line(solver):
    rng = np.random.default_rng(0)
    points = rng.uniform([165, -10], [195, 10], (300, 2))
    field = 0.3 * points[:, 0] - points[:, 1]
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    prior = hcov.Covariance(points, "exponential(length=500)", lonlat=True)
    survey = hcov.Survey(np.eye(30, 300), noise=0.1, drift="linear")
    got = hcov.invert(prior, survey, field[:30], solver=solver)
    np.testing.assert_allclose(got.mean, field, rtol=1e-6)
