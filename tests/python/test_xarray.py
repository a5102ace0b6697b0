"""Labels on results, and the alignment of labelled input."""

import dataclasses
import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import hcov
from hcov.xarray import from_dataarray, grid_of, to_dataarray, to_dataset

pytestmark = pytest.mark.usefixtures("client")

# Equal sizes, so that no mistaken order of axes shows in a shape.
X, Y, TIMES = np.array([1.0, 3, 5]), np.array([10.5, 11.5, 12.5]), np.array([4.0, 0, 1])
GRID = hcov.Grid((0, 6, 3), (10, 13, 3))
FLAT = [x + 10 * y + 1000 * t for t in TIMES for y in Y for x in X]


def coordinate(name, values):
    return xr.DataArray(values, {name: values})


def space_time():
    return hcov.Covariance(GRID, "exponential", times=TIMES, time_kernel="exponential")


def cube():
    return coordinate("x", X) + 10 * coordinate("y", Y) + 1000 * coordinate("time", TIMES)


def test_values_lie_at_their_coordinates():
    array = to_dataarray(np.outer(FLAT, [1, -1]), space_time())
    assert array.dims == ("draw", "time", "y", "x")
    xr.testing.assert_equal(-array.isel(draw=1), cube().transpose("time", "y", "x"))
    solid = hcov.Grid((0, 2, 2), (0, 3, 3), (0, 4, 4))
    array = to_dataarray(solid.points @ [1, 10, 100], solid)
    assert (array.dims, array.sel(x=1.5, y=0.5, z=2.5)) == (("z", "y", "x"), 256.5)


def test_a_posterior_survives_netcdf(tmp_path):
    prior = hcov.Covariance(GRID, "exponential(length=200)", lonlat=True)
    posterior = hcov.krige(prior, [[5, 10.5], [1, 11.5]], [7, -2], variance=True, draws=4, seed=1)
    to_dataset(posterior).to_netcdf(tmp_path / "a.nc", engine="scipy")
    found = xr.load_dataset(tmp_path / "a.nc", engine="scipy")
    assert found["samples"].dims == ("draw", "lat", "lon")
    assert found["lon"].units == "degrees_east"
    site = found.sel(lon=5, lat=10.5)
    assert [site["mean"], site["variance"], *site["samples"]] == pytest.approx(
        [7, 0, 7, 7, 7, 7], abs=1e-4
    )
    assert found["variance"].sel(lon=1, lat=12.5) > 0.1


def test_modes_and_filters_on_points():
    points = np.random.default_rng(0).random((12, 2))
    prior, dense = hcov.Covariance(points, "exponential"), np.exp(-cdist(points, points))
    found = to_dataset(prior.eigenmodes(3))
    assert found["modes"].dims == ("mode", "point")
    assert found["y"].values == pytest.approx(points[:, 1])
    scaled = from_dataarray(found["modes"] * found["eigenvalues"], prior)
    assert dense @ from_dataarray(found["modes"], prior) == pytest.approx(scaled, abs=1e-5)
    state = hcov.run_filter(prior, np.eye(12)[:1], [[2.0]], noise=1.0)
    assert to_dataset(state, prior)["mean"].values == pytest.approx(dense[0])
    assert to_dataset(state).equals(to_dataset(state, prior))
    with pytest.raises(hcov.InvalidArgumentError, match="on: missing"):
        to_dataset(dataclasses.replace(state, process=None))
    with pytest.raises(hcov.InvalidArgumentError, match="coordinate 'x'"):
        from_dataarray(found["modes"].isel(point=slice(None, None, -1)), prior)


@pytest.mark.parametrize("order", list(itertools.permutations(["x", "y", "time"])))
def test_any_order_and_direction_is_aligned(order):
    array = cube().transpose(*order).isel({order[0]: [2, 1, 0], order[1]: [1, 2, 0]})
    assert from_dataarray(array, space_time()).tolist() == FLAT
    assert grid_of(array) == GRID
    assert from_dataarray(array.rename(x="Longitude", y="lat"), space_time()).tolist() == FLAT


def test_rounded_coordinates_are_accepted():
    centres = (np.arange(4320) + 0.5) / 12
    array = xr.DataArray(centres, {"lon": centres.astype(np.float32)})
    assert from_dataarray(array[::-1], hcov.Grid((0, 360, 4320))).tolist() == centres.tolist()
    assert grid_of(array).axes[0] == pytest.approx((0, 360, 4320), abs=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda a: a.assign_coords(x=X - 1), "has 0 where the model has 1"),
        (lambda a: a.assign_coords(x=[1, 1, 5]), "has 1 where the model has 3"),
        (lambda a: a.assign_coords(x=[1, 3, np.nan]), "has nan"),
        (lambda a: a.assign_coords(time=TIMES + 1), "coordinate 'time'"),
        (lambda a: a.assign_coords(time=TIMES.astype("M8[D]")), "dates"),
        (lambda a: a.drop_vars("y"), "no coordinate"),
        (lambda a: a.rename(y="depth"), "rename"),
        (lambda a: a.rename(x="y", y="x"), "where the model has"),
        (lambda a: a.isel(x=[0, 1]), "2 entries"),
        (lambda a: a.expand_dims(lon=2), "all stand for"),
        (lambda a: a.expand_dims(a=2, b=2), "at most one"),
        (lambda a: a.to_dataset(name="a"), "must be a DataArray"),
    ],
)
def test_what_cannot_be_aligned_is_refused(change, cause):
    with pytest.raises(hcov.InvalidArgumentError, match=cause):
        from_dataarray(change(cube()), space_time())


def test_an_uneven_or_unnamed_axis_is_no_grid():
    with pytest.raises(hcov.InvalidArgumentError, match="evenly"):
        grid_of(cube().assign_coords(y=[0, 1, 3]))
    with pytest.raises(hcov.InvalidArgumentError, match="rename"):
        grid_of(cube().rename(y="z"))


def test_labelled_fields_are_never_read_by_position():
    plane, line = hcov.Covariance(GRID, "exponential"), hcov.Covariance(X, "exponential")
    turned = cube().isel(time=0, drop=True)
    backwards = turned.isel(y=0, drop=True)[::-1]
    for call in (
        lambda: plane.sample(prior_mean=turned),
        lambda: plane @ turned.stack(cell=("x", "y")),
        lambda: line @ backwards,
        lambda: line.matvec(backwards),
        lambda: line.solve(backwards),
        lambda: hcov.Covariance(X, "exponential", scale=backwards),
        lambda: hcov.run_filter(line, np.eye(3), cube().isel(y=0), noise=1),
    ):
        with pytest.raises(hcov.InvalidArgumentError, match="from_dataarray"):
            call()
    wells = xr.DataArray([1.0, 0, 0], {"well": ["c", "a", "b"]})
    assert hcov.Covariance(turned["x"], "exponential") @ wells == pytest.approx(np.exp(1 - X))
