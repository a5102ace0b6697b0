"""Variograms, against a sum over all pairs."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import hcov
import hcov.plot

pytestmark = pytest.mark.usefixtures("client")


def by_pairs(sites, values, bins, max_lag, direction=None, tolerance=90):
    lags, squares = pdist(sites), pdist(values[:, None], "sqeuclidean")
    kept = lags <= max_lag
    if direction is not None:
        kept &= pdist((sites @ direction)[:, None]) >= np.cos(np.radians(tolerance)) * lags - 1e-9
    which = np.maximum(np.ceil(lags[kept] * bins / max_lag).astype(int) - 1, 0)
    pairs, distances, sums = (
        np.bincount(which, w, bins) for w in (None, lags[kept], squares[kept])
    )
    with np.errstate(invalid="ignore"):
        return pairs, distances / pairs, sums / pairs / 2


def check(found, exact, row=slice(None)):
    for got, wanted in zip((found.pairs, found.lags, found.semivariances), exact, strict=True):
        np.testing.assert_allclose(got[row], wanted, rtol=1e-9)


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
@pytest.mark.parametrize("max_lag", [None, 0.08, 5.0])
def test_every_pair_counts_once(dimension, max_lag):
    rng = np.random.default_rng(dimension)
    sites, values = rng.random((1500, dimension)), rng.standard_normal(1500)
    sites[7] = sites[3]
    reach = max_lag or 0.33333 * np.linalg.norm(np.ptp(sites, axis=0))
    check(hcov.variogram(sites, values, max_lag=max_lag), by_pairs(sites, values, 15, reach))


def test_directions_on_a_grid_with_a_trend_and_gaps():
    grid, rng = hcov.Grid((0, 12, 12), (0, 10, 10), (0, 6, 6)), np.random.default_rng(0)
    values = rng.standard_normal(grid.size) + grid.points @ [3, -2, 1]
    values[::7] = np.nan
    with pytest.warns(hcov.ServerWarning, match="dropped"):
        found = hcov.variogram(grid, values, bins=4, max_lag=4, angles=[0, 45, "z"], drift="linear")
    sites, present = grid.points[~np.isnan(values)], values[~np.isnan(values)]
    terms = np.c_[np.ones(len(sites)), sites]
    residuals = present - terms @ np.linalg.lstsq(terms, present)[0]
    for row, direction in enumerate([[1, 0, 0], [0.5**0.5, 0.5**0.5, 0], [0, 0, 1]]):
        check(found, by_pairs(sites, residuals, 4, 4, np.array(direction), 22.5), row)


def test_the_model_follows_each_direction_and_is_drawn():
    sites = np.random.default_rng(1).random((300, 2))
    kernel = "exponential(length=[0.5,0.1],angle=30,variance=2)+nugget(variance=0.25)"
    found = hcov.variogram(hcov.Covariance(sites, kernel), sites[:, 0], angles=[30, 120], noise=0.5)
    np.testing.assert_allclose(found.model, 2.75 - 2 * np.exp(-found.lags / [[0.5], [0.1]]))
    assert len(hcov.plot.variogram(found, ax=Figure().subplots()).lines) == 4
    found = hcov.variogram(hcov.Covariance(sites, "linear(length=[1,0.5])"), sites[:, 0])
    turns = np.linspace(0, np.pi, 1000, endpoint=False)
    np.testing.assert_allclose(
        found.model / found.lags, np.hypot(np.cos(turns), 2 * np.sin(turns)).mean()
    )


def test_sampled_pairs_are_within_their_stated_error():
    """On a line whose values are its places, a lag h has N − h pairs and a semivariance h²/2."""
    places = np.arange(200_000.0)
    found = hcov.variogram(places[:, None], places, bins=10, max_lag=50_000)
    lags = np.arange(1.0, 50_001).reshape(10, -1)
    pairs = len(places) - lags
    assert 0 < found.report.error_estimate < 1e-3
    np.testing.assert_allclose(found.pairs, pairs.sum(1), rtol=4 * found.report.error_estimate)
    exact = (pairs * lags**2).sum(1) / pairs.sum(1) / 2
    np.testing.assert_allclose(found.semivariances, exact, rtol=4 * found.report.error_estimate)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"max_lag": 1e-9}, "max_lag: .*no two sites are so near"),
        ({"max_lag": -1}, "max_lag: "),
        ({"angles": ["z"]}, "angles: "),
        ({"angles": [0], "angle_tolerance": 100}, "angle_tolerance: 100"),
        ({"angles": [0], "lonlat": True}, "directions: .*sphere"),
        ({"noise": 1}, "noise: it belongs to a model"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(hcov.InvalidArgumentError, match=message):
        hcov.variogram([[0, 0], [1, 0], [0, 5]], [1, 2, 3], **given)
