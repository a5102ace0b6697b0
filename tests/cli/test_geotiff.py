"""GeoTIFF files, against GDAL."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

SHOW = "matvec --kernel nugget --grid v.tif"  # The identity, which shows what was read.
NORTH_UP = Affine(10, 0, 500_000, 0, -20, 6_000_000)
BANDS = np.random.default_rng(0).integers(1, 100, (2, 21, 37))
OWN_SYSTEM = "+proj=laea +lat_0=52 +lon_0=10.5 +ellps=GRS80"


def save(
    values=BANDS, dtype="float32", transform=NORTH_UP, crs="EPSG:32632", change=None, **options
):
    count, height, width = values.shape
    with rasterio.open(
        "v.tif", "w", "GTiff", width, height, count, crs, transform, dtype, **options
    ) as file:
        file.write(values.astype(dtype))
        if change:
            change(file)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "uint8", "interleave": "band", "blockysize": 4},
        {"dtype": "int16", "compress": "lzw", "predictor": 2, "endianness": "big"},
        {"dtype": "float64", "compress": "deflate", "predictor": 3, "bigtiff": "yes"},
        {"dtype": "int32", "tiled": True, "blockxsize": 16, "blockysize": 16, "interleave": "band"},
        {"tiled": True, "blockxsize": 16, "blockysize": 32, "crs": OWN_SYSTEM},
        {"change": lambda file: file.update_tags(AREA_OR_POINT="Point")},
    ],
)
def test_a_result_lies_where_its_input_did(hcov, options):
    save(**options)
    np.testing.assert_allclose(hcov(f"{SHOW} --x v.tif")["y"].T, BANDS[:, ::-1].reshape(2, -1))
    hcov(f"{SHOW} --x v.tif:2 --format geotiff")
    with rasterio.open("v.tif") as given, rasterio.open("out/y.tif") as result:
        assert result.crs == given.crs
        assert result.transform.almost_equals(given.transform)
        np.testing.assert_allclose(result.read(1), BANDS[1])


def test_rows_that_run_north(hcov):
    save(transform=Affine(10, 0, 0, 0, 20, 100))
    read = hcov("matvec --kernel nugget --grid 0:370:37,100:520:21 --x v.tif:1")["y"]
    np.testing.assert_allclose(read, BANDS[0].ravel())


@pytest.mark.parametrize(("dtype", "mark"), [("int16", -32768), ("float32", -3.4028235e38)])
def test_no_data_scale_and_offset(hcov, dtype, mark):
    def pack(file):
        file.scales, file.offsets = [0.5], [100]

    save(
        np.where(BANDS[:1] < 20, mark, BANDS[:1]),
        dtype,
        nodata=np.array(mark, dtype).item(),
        change=pack,
    )
    assert "has no value" in hcov(f"{SHOW} --x v.tif", status=2).stderr
    hcov(f"{SHOW} --mask v.tif --x v.tif --format geotiff")
    with rasterio.open("out/y.tif") as result:
        values = result.read(1, masked=True)
    np.testing.assert_array_equal(values.mask, BANDS[0] < 20)
    np.testing.assert_allclose(values.compressed(), BANDS[0][BANDS[0] >= 20] / 2 + 100)


def test_degrees_have_a_system_of_their_own(hcov):
    hcov("sample --grid 0:4:4,50:53:3 --lonlat --kernel exponential --samples 2 --format geotiff")
    with rasterio.open("out/samples_2.tif") as result:
        assert (result.crs.to_epsg(), tuple(result.bounds)) == (4326, (0, 50, 4, 53))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("options", "kept", "message"),
    [
        ({"transform": NORTH_UP @ Affine.rotation(5)}, None, "turned against the axes"),
        ({"transform": None, "crs": None}, None, "where its cells lie"),
        ({"dtype": "complex64"}, None, "are not read"),
        ({}, -500, "cut short"),
        ({}, 20, "cut short"),
    ],
)
def test_refusals(hcov, options, kept, message):
    save(**options)
    Path("v.tif").write_bytes(Path("v.tif").read_bytes()[:kept])
    assert message in hcov(f"{SHOW} --x v.tif", status=2).stderr
