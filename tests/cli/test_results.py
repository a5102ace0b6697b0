"""Each format of results, read back by someone else's reader and compared with the .npy."""

import csv
import json
import resource
import signal
import subprocess
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr

# No two axes are alike, so a flip or a transposition shows.
GRID = "--grid 10:12.5:5,-3:-1.5:3"
X, Y, Z = 10.25 + 0.5 * np.arange(5), -2.75 + 0.5 * np.arange(3), np.array([101.0, 103.0])
KERNEL = "--kernel exponential(length=2)"
TIMES = "--times times.txt --time-kernel exponential"
MASK = np.array([[1, 1, 0, 1, 1], [1, 1, 1, 1, 0], [0, 0, 1, 1, 1]], bool)
POINTS = np.random.default_rng(1).random((7, 4))


@pytest.fixture(autouse=True)
def _inputs(_in_scratch_folder):
    np.save("mask.npy", MASK.ravel())
    np.savetxt("times.txt", [0.5, 2.0, 2.25, 7.0])
    for axes in range(1, 5):
        np.save(f"points{axes}.npy", POINTS[:, :axes])
    np.save("obs.npy", np.arange(7.0))
    np.save("q.npy", np.eye(3) + 1)


def draws(hcov, model, form, count=2):
    """Writes them to out/ in that format, and returns those of the .npy, a row each."""
    line = f"sample {model} {KERNEL} --samples {count}"
    hcov(f"{line} --format {form}")
    return np.atleast_2d(hcov(line, out="plain")["samples"].T)


def masked(values):
    full = np.full((*values.shape[:-1], *MASK.shape), np.nan)
    full[..., MASK] = values
    return full


def gdal(path):
    """What GDAL tells of a raster, and its values with the northern row first."""
    exact = ["--config", "AAIGRID_DATATYPE", "Float64"]
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", *exact, path]))
    subprocess.run(["gdal_translate", "-q", "-of", "ENVI", *exact, path, "raw"], check=True)
    values = np.fromfile("raw").reshape(-1, *info["size"][::-1])
    values[np.isclose(values, info["bands"][0]["noDataValue"], rtol=1e-9)] = np.nan
    return info, values


def test_netcdf_has_draws_times_and_three_axes_with_bounds(hcov):
    expected = draws(hcov, f"{GRID},100:104:2 {TIMES}", "netcdf", 3)
    data = xr.load_dataset("out/samples.nc")
    assert data.samples.dims == ("draw", "time", "z", "y", "x")
    np.testing.assert_array_equal(data.samples, expected.reshape(3, 4, 2, 3, 5))
    assert list(data.draw) == [1, 2, 3]
    assert list(data.time) == [0.5, 2, 2.25, 7]
    for name, centres, half in [("x", X, 0.25), ("y", Y, 0.25), ("z", Z, 1)]:
        np.testing.assert_array_equal(data[name], centres)
        np.testing.assert_array_equal(data[data[name].bounds], centres[:, None] + [-half, half])
    assert data.Conventions == "CF-1.8"


@pytest.mark.parametrize("lonlat", ["", "--lonlat"])
def test_masked_netcdf_is_a_map_to_xarray_and_gdal(hcov, lonlat):
    expected = masked(draws(hcov, f"{GRID} --mask mask.npy {lonlat}", "netcdf"))
    data = xr.load_dataset("out/samples.nc")
    np.testing.assert_array_equal(data.samples, expected)
    if lonlat:
        assert data.samples.dims == ("draw", "lat", "lon")
        assert (data.lon.units, data.lat.units) == ("degrees_east", "degrees_north")
    info, values = gdal("out/samples.nc")
    assert info["geoTransform"] == [10, 0.5, 0, -1.5, 0, -0.5]
    np.testing.assert_array_equal(values, expected[:, ::-1])


@pytest.mark.parametrize(
    ("options", "names"),
    [("points2.npy --lonlat", "lon lat"), ("points3.npy", "x y z"), ("points4.npy", "x1 x2 x3 x4")],
)
def test_points_keep_their_coordinates(hcov, options, names):
    expected = draws(hcov, f"--points {options} {TIMES}", "netcdf", 1)
    samples = xr.load_dataset("out/samples.nc").samples
    assert samples.dims == ("draw", "time", "point")
    np.testing.assert_array_equal(samples, expected.reshape(1, 4, 7))
    for name, column in zip(names.split(), POINTS.T, strict=False):
        np.testing.assert_array_equal(samples[name], column)


@pytest.mark.parametrize(
    ("line", "file", "variable"),
    [("matvec --x x.npy", "y", "product"), ("solve --rhs x.npy", "x", "solution")],
)
def test_x_and_y_do_not_clash_with_the_coordinates(hcov, line, file, variable):
    np.save("x.npy", np.arange(30.0).reshape(15, 2))
    for form in ["netcdf", "csv", "npy"]:
        run = hcov(f"{line} {GRID} {KERNEL} --format {form}")
    values = xr.load_dataset(f"out/{file}.nc")[variable]
    assert values.dims == ("vector", "y", "x")
    np.testing.assert_array_equal(values, run[file].T.reshape(2, 3, 5))
    assert list(pd.read_csv(f"out/{file}.csv")) == ["x", "y", f"{variable}1", f"{variable}2"]


def test_csv_has_coordinates_and_times_for_the_cells_that_are_kept(hcov):
    expected = draws(hcov, f"{GRID} --mask mask.npy {TIMES}", "csv")
    table = pd.read_csv("out/samples.csv")
    assert list(table) == ["x", "y", "time", "samples1", "samples2"]
    x, y = np.meshgrid(X, Y)
    np.testing.assert_array_equal(table.x, np.tile(x[MASK], 4))
    np.testing.assert_array_equal(table.y, np.tile(y[MASK], 4))
    np.testing.assert_array_equal(table.time, np.repeat([0.5, 2, 2.25, 7], MASK.sum()))
    np.testing.assert_array_equal(table[["samples1", "samples2"]].T, expected)


def test_csv_of_a_grid_is_a_raster_to_gdal(hcov):
    expected = draws(hcov, GRID, "csv", 1)
    lines = subprocess.check_output(
        ["gdallocationinfo", "-valonly", "-geoloc", "out/samples.csv", str(X[3]), str(Y[0])]
    )
    assert float(lines) == pytest.approx(expected[0, 3], rel=1e-6)


def test_times_without_values_are_numbered(hcov):
    expected = draws(hcov, "--points points1.npy --time-covariance q.npy", "csv", 1)
    table = pd.read_csv("out/samples.csv")
    assert list(table) == ["x", "time_number", "samples"]
    columns = [np.tile(POINTS[:, 0], 3), np.repeat([1, 2, 3], 7), expected[0]]
    np.testing.assert_array_equal(table.T, columns)


def test_asc_has_a_placed_file_for_each_draw_and_time(hcov):
    expected = draws(hcov, f"{GRID} --mask mask.npy --lonlat {TIMES}", "asc", 10)
    assert len(list(Path("out").glob("*.asc"))) == 40
    for draw, time in [(2, 3), (10, 1)]:
        info, values = gdal(f"out/samples_{draw:02}_t{time}.asc")
        assert info["geoTransform"] == [10, 0.5, 0, -1.5, 0, -0.5]
        assert "WGS 84" in info["coordinateSystem"]["wkt"]
        layer = masked(expected.reshape(10, 4, -1)[draw - 1, time - 1])
        np.testing.assert_array_equal(values[0], layer[::-1])


def test_asc_takes_no_value_for_missing_or_for_an_integer(hcov):
    x = np.array([-9999, -99999, 3_000_000_001, *range(12)], float)
    np.save("x.npy", x)
    np.save("identity.npy", np.eye(15))
    hcov(f"matvec {GRID} --covariance identity.npy --x x.npy --format asc")
    np.testing.assert_array_equal(gdal("out/y.asc")[1][0], x.reshape(3, 5)[::-1])
    assert "Type=Float32" in subprocess.check_output(["gdalinfo", "out/y.asc"], text=True)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_vtk_has_the_cells_of_a_grid(hcov, axes):
    grid = ",".join(f"{GRID},100:104:2".split(",")[:axes])
    expected = draws(hcov, grid, "vtk")
    mesh = meshio.read("out/samples.vtk")
    centres = mesh.points[mesh.cells[0].data].mean(axis=1)
    wanted = np.meshgrid(*[X, Y, Z][:axes][::-1], indexing="ij")[::-1]
    np.testing.assert_allclose(centres[:, :axes].T, np.reshape(wanted, (axes, -1)), rtol=1e-14)
    for i in range(2):
        np.testing.assert_array_equal(mesh.cell_data[f"samples{i + 1}"][0].ravel(), expected[i])


def test_vtk_has_a_file_for_each_time_and_nan_where_masked(hcov):
    expected = draws(hcov, f"{GRID} --mask mask.npy {TIMES}", "vtk", 1).reshape(4, -1)
    values = meshio.read("out/samples_t3.vtk").cell_data["samples"][0]
    np.testing.assert_array_equal(values.reshape(3, 5), masked(expected[2]))


def test_vtk_has_a_vertex_for_each_point(hcov):
    expected = draws(hcov, "--points points2.npy", "vtk", 1)
    mesh = meshio.read("out/samples.vtk")
    np.testing.assert_array_equal(mesh.points, np.c_[POINTS[:, :2], np.zeros(7)])
    np.testing.assert_array_equal(mesh.cells_dict["vertex"].ravel(), np.arange(7))
    np.testing.assert_array_equal(mesh.point_data["samples"].ravel(), expected[0])


@pytest.mark.parametrize(
    ("model", "form", "cause"),
    [
        ("--points points2.npy", "asc", "only a 2-D --grid"),
        (f"{GRID},0:1:2", "asc", "only a 2-D --grid"),
        ("--grid 0:1:4,0:1:5", "asc", "square cells, and these are 0.25 by 0.2"),
        ("--points points4.npy", "vtk", "at most 3 coordinates"),
    ],
)
def test_an_unsuitable_geometry_is_refused_before_the_server_sees_it(hcov, model, form, cause):
    run = hcov(f"sample {model} --kernel unknown_to_the_server --format {form}", status=2)
    assert cause in run.stderr
    assert not Path("out").exists()


def test_a_filter_takes_no_step_that_it_cannot_write(hcovd):
    server = hcovd()
    np.save("h.npy", np.eye(7))
    server.hcov(f"filter create f --points points2.npy {KERNEL} --operator h.npy --noise 1", None)
    for action in ["step f --obs obs.npy", "read f"]:
        assert "needs coordinates" in server.hcov(f"filter {action} --format vtk", status=2).stderr
    assert server.hcov("filter step f --obs obs.npy --format netcdf").report["step"] == 1
    np.testing.assert_array_equal(
        xr.load_dataset("out/mean.nc")["mean"], server.hcov("filter read f")["mean"]
    )


def read_flat(path):
    """The numbers of a result in the order of its .npy, less any coordinates and labels."""
    if path.suffix == ".csv":
        return pd.read_csv(path).drop(columns=["x", "y", "term"], errors="ignore").to_numpy()
    if path.suffix == ".asc":
        return np.loadtxt(path, skiprows=6)[::-1]
    if path.suffix == ".vtk":
        (values,) = meshio.read(path).cell_data.values()
        return values[0]
    data = xr.load_dataset(path).drop_dims("bounds", errors="ignore")
    return np.stack([variable.values.ravel() for variable in data.data_vars.values()], axis=1)


SURVEY = f"{GRID} {KERNEL} --operator h.npy"
ESTIMATE = "--obs obs.npy --noise 0.1 --variance --samples 1"


@pytest.mark.parametrize(
    ("line", "fields"),
    [
        (f"invert {SURVEY} {ESTIMATE} --drift linear --aggregate h.npy", "mean variance samples"),
        (
            f"krige {GRID} {KERNEL} --sites points2.npy {ESTIMATE} --drift none",
            "mean variance samples",
        ),
        (f"kalman {SURVEY} --series series.npy --noise 0.1 --variance", "mean variance"),
        (f"kle {GRID} {KERNEL} --modes 1", "modes"),
        (f"rays {GRID} --rays rays.npy", "coverage"),
        (f"design {GRID} {KERNEL} --rays rays.npy --candidate labels.npy --noise 0.1", ""),
        (f"project {GRID} {KERNEL} --left h.npy", ""),
        (f"fit --sites points2.npy {KERNEL} --obs obs.npy", ""),
    ],
    ids=lambda value: value.split(" ")[0],
)
def test_every_command_gives_the_same_numbers_in_every_format(hcov, line, fields):
    np.save("h.npy", np.random.default_rng(2).random((7, 15)))
    np.save("series.npy", np.arange(14.0).reshape(2, 7))
    np.save("rays.npy", [[10, -2.9, 12.5, -2.1], [10, -1.6, 12.5, -1.9]])
    np.save("labels.npy", [4, 9])
    plain = hcov(line)
    names = [path.stem for path in plain.out.glob("*.npy")]
    assert names
    for form, extension in [("csv", "csv"), ("netcdf", "nc"), ("asc", "asc"), ("vtk", "vtk")]:
        run = hcov(f"{line} --format {form}", out=form)
        assert sorted(run.report["files"]) == sorted(
            path.name for path in run.out.iterdir() if path.name != "report.json"
        )
        for name in names:
            suffix = extension if form == "netcdf" or name in fields.split() else "csv"
            values = read_flat(run.out / f"{name}.{suffix}").ravel().astype(float)
            np.testing.assert_allclose(values, plain[name].ravel(), rtol=1e-12, err_msg=name)


def test_means_over_windows_are_maps(hcov):
    np.save("h.npy", np.random.default_rng(2).random((7, 60)))
    np.savetxt("windows.txt", [2019, 2019, 2021, 2021])
    line = f"invert {SURVEY} {TIMES} --obs obs.npy --noise 0.1 --windows windows.txt"
    hcov(f"{line} --format netcdf")
    means = xr.load_dataset("out/aggregate_mean.nc").aggregate_mean
    assert means.dims == ("window", "y", "x")
    late = xr.load_dataset("out/mean.nc")["mean"][2:].mean("time")
    np.testing.assert_allclose(means.sel(window=2021), late, rtol=1e-9)


def test_csv_names_the_terms_of_the_drift(hcov):
    run = hcov(
        f"krige {GRID} {KERNEL} --sites points2.npy --obs obs.npy --drift linear --format csv"
    )
    with Path("out/drift.csv").open() as file:
        assert [row["term"] for row in csv.DictReader(file)] == run.report["drift_names"]


def test_layers_of_an_earlier_run_are_pointed_out(hcov):
    hcov(f"sample {GRID} {KERNEL} --samples 3 --format asc")
    run = hcov(f"sample {GRID} {KERNEL} --samples 2 --format asc")
    assert run.report["warnings"] == ["out/samples_3.asc is from an earlier run"]


@pytest.mark.parametrize("form", ["npy", "csv", "netcdf", "asc", "vtk"])
def test_a_write_that_fails_leaves_the_earlier_results(hcov, program, form):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    def contents():
        return {path.name: path.read_bytes() for path in Path("out").iterdir()}

    line = f"kle --grid 0:1:20,0:1:20 --modes 2 --format {form} --kernel"
    hcov(f"{line} gaussian")
    before = contents()
    run = subprocess.run(
        [program, *line.split(), "exponential", "--out", "out"],
        preexec_fn=limit_files,
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 1
    assert "cannot be written" in run.stderr
    assert contents() == before


def test_netcdf_is_loaded_only_when_asked_for_and_missed_before_computing(hcov, program):
    assert "netcdf" not in subprocess.check_output(["ldd", program], text=True)
    Path("broken").mkdir()
    for version in range(15, 30):
        Path(f"broken/libnetcdf.so.{version}").write_text("no library")
    env = {"LD_LIBRARY_PATH": "broken"}
    run = hcov(f"sample {GRID} --kernel unknown --format netcdf", status=2, env=env)
    assert "install the netCDF C library" in run.stderr
    hcov(f"sample {GRID} {KERNEL}", env=env)


def test_a_folder_named_like_a_url_is_a_folder(hcov):
    hcov(f"sample {GRID} {KERNEL} --format netcdf", out="file://results")
    assert Path("file:/results/samples.nc").read_bytes().startswith(b"CDF")


@pytest.mark.parametrize(
    ("kind", "cells"),
    [("triangle", [[0, 1, 2], [3, 2, 4]]), ("tetra", [[0, 1, 2, 3], [4, 2, 1, 3]])],
)
def test_vtk_has_the_cells_of_a_mesh(hcov, kind, cells):
    nodes = POINTS[:5, :3].copy()
    if kind == "triangle":
        nodes[:, 2] = 4
    meshio.write_points_cells("mesh.vtk", nodes, [(kind, cells)])
    line = f"kle --mesh mesh.vtk {KERNEL} --modes 2"
    hcov(f"{line} --format vtk")
    mesh = meshio.read("out/modes.vtk")
    np.testing.assert_array_equal(mesh.points, nodes)
    np.testing.assert_array_equal(mesh.cells_dict[kind], cells)
    np.testing.assert_array_equal(mesh.point_data["modes2"].ravel(), hcov(line)["modes"][:, 1])


def test_dates_stay_dates(hcov):
    dates = ["1969-12-31T00:00:00", "2020-02-29T06:00:00"]
    Path("times.txt").write_text("\n".join(["date", *dates]))
    for form in ["netcdf", "csv"]:
        hcov(f"sample {GRID} {KERNEL} {TIMES} --format {form}")
    np.testing.assert_array_equal(xr.load_dataset("out/samples.nc").time, np.array(dates, "M8[s]"))
    assert list(pd.read_csv("out/samples.csv").time) == list(np.repeat(dates, 15))


@pytest.mark.parametrize(
    ("form", "source"), [("netcdf", "samples.nc"), ("asc", "samples.asc"), ("csv", "samples.csv:3")]
)
def test_a_result_serves_as_input(hcov, form, source):
    expected = draws(hcov, f"{GRID} --mask mask.npy", form, 1)
    run = hcov(f"matvec {GRID} --mask mask.npy --kernel nugget --x out/{source}", out="again")
    np.testing.assert_allclose(run["y"], expected[0], rtol=1e-14)
