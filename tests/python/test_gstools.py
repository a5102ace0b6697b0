"""Each row of the manual's table for GSTools, against that library."""

import gstools
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import hcov

L = 0.7
FAMILIES = [
    (gstools.Exponential, {}, "exponential(", L),
    (gstools.Gaussian, {}, "gaussian(", 2 * L / np.sqrt(np.pi)),
    (gstools.Matern, {"nu": 1.3}, "matern(1.3,", L * np.sqrt(2)),
    (gstools.Matern, {"nu": 25}, "gaussian(", 2 * L),
]
TURNS = [0.4, -0.7, 1.1]
ANGLES = Rotation.from_euler("zyx", TURNS).as_euler("ZYX", degrees=True).tolist()


def matrix_of(points, kernel, **options):
    return hcov.Covariance(points, kernel, method="dense", **options) @ np.eye(len(points))


@pytest.mark.parametrize(("family", "shape", "name", "length"), FAMILIES)
@pytest.mark.parametrize(
    ("theirs", "ratios", "angle"),
    [
        ({"anis": 0.4, "angles": 0.5}, [1, 0.4], np.degrees(0.5)),
        ({"anis": 0.4, "angles": 0.5}, [1, 1, 0.4], [float(np.degrees(0.5)), 0, 0]),
        ({"anis": [0.6, 0.3], "angles": 0.5}, [1, 0.6, 0.3], [float(np.degrees(0.5)), 0, 0]),
        ({"anis": [0.6, 0.3], "angles": TURNS}, [1, 0.6, 0.3], ANGLES),
    ],
)
def test_planes_and_volumes(family, shape, name, length, theirs, ratios, angle):
    points = np.random.default_rng(0).uniform(size=(20, len(ratios)))
    model = family(dim=len(ratios), len_scale=L, **shape, **theirs)
    kernel = f"{name}length={[float(length * ratio) for ratio in ratios]},angle={angle})"
    expected = [model.cov_spatial((points - point).T) for point in points]
    np.testing.assert_allclose(matrix_of(points, kernel), expected, atol=1e-10)


@pytest.mark.parametrize(("len_scale", "geo_scale"), [(L, 1), (6371 * L, 6371)])
def test_the_sphere(len_scale, geo_scale):
    points = np.random.default_rng(0).uniform(-80, 80, (20, 2))
    model = gstools.Exponential(latlon=True, len_scale=len_scale, geo_scale=geo_scale)
    places = model.isometrize(points[:, ::-1].T).T
    expected = model.covariance(np.linalg.norm(places[:, None] - places, axis=2))
    ours = matrix_of(points, f"exponential(length={6371 * L})", lonlat=True)
    np.testing.assert_allclose(ours, expected, atol=1e-10)
