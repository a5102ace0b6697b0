"""What the pictures show, and where."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from scipy.spatial.distance import cdist

import hcov
from hcov import plot

matplotlib.use("agg")
pytestmark = pytest.mark.usefixtures("client")

POINTS = np.random.default_rng(0).random((80, 2))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def grey_at(ax, place):
    """From 0 to 1, in the rendered picture."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform(place).astype(int)
    return pixels[-1 - row, column, 0] / 255


@pytest.mark.parametrize("scattered", [False, True])
def test_each_value_is_drawn_at_its_place(scattered):
    grid = hcov.Grid((10, 16, 3), (-4, 0, 2))
    on = hcov.Covariance(grid.points, "exponential") if scattered else grid
    places = [(x, y) for y in (-3, -1) for x in (11, 13, 15)]
    values = np.linspace(0, 0.8, 6)
    ax = plot.field(values, on, cmap="gray", vmin=0, vmax=1)
    assert [grey_at(ax, place) for place in places] == pytest.approx(values, abs=0.01)


def test_a_time_and_a_layer_are_chosen():
    grid = hcov.Grid((0, 2, 2), (0, 1, 1), (0, 3, 3))
    prior = hcov.Covariance(grid, "exponential", times=[0, 1], time_kernel="exponential")
    values = np.arange(12)
    assert plot.field(values, prior, time=1, layer=2).images[0].get_array().tolist() == [[10, 11]]
    for options, cause in [({"layer": 0}, "time: missing"), ({"time": 0, "layer": 3}, "0 to 2")]:
        with pytest.raises(hcov.InvalidArgumentError, match=cause):
            plot.field(values, prior, **options)
    with pytest.raises(hcov.InvalidArgumentError, match="no times"):
        plot.field(values[:6], grid, time=0, layer=0)
    with pytest.raises(hcov.InvalidArgumentError, match="for 6 unknowns"):
        plot.field(values, grid, layer=0)


def test_a_curve_runs_from_left_to_right():
    ax = plot.field([30, 10, 20], hcov.Covariance([3, 1, 2], "exponential"))
    assert ax.lines[0].get_xydata().tolist() == [[1, 10], [2, 20], [3, 30]]


def test_the_spectrum_is_the_dense_one():
    ax = plot.spectrum(hcov.Covariance(POINTS, "exponential").eigenmodes(5))
    exact = np.linalg.eigvalsh(np.exp(-cdist(POINTS, POINTS)))[:-6:-1]
    assert ax.lines[0].get_ydata() == pytest.approx(exact, abs=1e-6 * exact[0])
    assert f"{exact.sum() / 80:.1%}" in ax.get_title()


@pytest.mark.filterwarnings("ignore::hcov.ServerWarning")
def test_cross_validation_shows_the_left_out_residuals():
    values = np.random.default_rng(1).standard_normal(80)
    values[0] = np.nan
    prior = hcov.Covariance(POINTS, "exponential")
    fit = hcov.fit(prior, values, noise=1, drift="none", fixed=["noise", "variance", "length"])
    inverse = np.linalg.inv(np.exp(-cdist(POINTS[1:], POINTS[1:])) + np.eye(79))
    exact = np.sort(inverse @ values[1:] / np.sqrt(np.diag(inverse)))
    histogram, quantiles = plot.cross_validation(fit)
    assert quantiles.lines[0].get_ydata() == pytest.approx(exact, abs=1e-5)
    assert stats.norm.cdf(quantiles.lines[0].get_xdata()) * 79 == pytest.approx(np.arange(79) + 0.5)
    assert histogram.patches[0].get_x() == pytest.approx(exact[0], abs=1e-5)


def test_depth_points_down_and_masked_cells_are_blank():
    grid = hcov.Grid((0, 2, 2), (0, 2, 2))
    prior = hcov.Covariance(grid, "exponential", mask=[1, 0, 1, 1])
    ax = plot.field([0, 0.25, 0.5], prior, depth=True, cmap="gray", vmin=0, vmax=1)
    assert [grey_at(ax, place) for place in grid.points] == pytest.approx(
        [0, 1, 0.25, 0.5], abs=0.01
    )
    assert ax.transData.transform((0, 2))[1] < ax.transData.transform((0, 0))[1]
    with pytest.raises(hcov.InvalidArgumentError, match="depth: the field is 1-D"):
        plot.field([1, 2], hcov.Grid((0, 1, 2)), depth=True)


@pytest.mark.parametrize(
    ("lowest", "peak", "limits"),
    [(1, 3, (1, 3)), (1, 1e4, (1, 3)), (-1, 3, (-3, 3)), (-1, -1e4, (-3, 3))],
)
def test_colours_ignore_a_spike_and_centre_on_zero(lowest, peak, limits):
    values = np.linspace(lowest, 3, 900)
    values[450] = peak
    image = plot.field(values, hcov.Grid((0, 1, 30), (0, 1, 30))).images[0]
    assert image.get_clim() == pytest.approx(limits, abs=0.05)
    assert (image.colorbar.extend == "both") == (abs(peak) > 3)


@pytest.mark.filterwarnings("ignore::hcov.ServerWarning")
def test_results_are_short_in_a_notebook():
    prior = hcov.Covariance(hcov.Grid((0, 1, 40), (0, 1, 30)), "exponential")
    values = np.sin(3 * POINTS[:, 0])
    values[0] = np.nan
    posterior = hcov.krige(prior, POINTS, values, noise=0.01)
    shown = posterior._repr_html_()
    assert f"1,200 values, {posterior.mean.min():.4g} to {posterior.mean.max():.4g}" in shown
    assert "<th>warning</th>" in shown
    assert "<th>variance</th>" not in shown
    others = [
        prior.eigenmodes(5),
        hcov.fit(hcov.Covariance(POINTS, "exponential"), values, noise=0.1),
    ]
    for result in (posterior, *others):
        assert result.report.method in result._repr_html_()
        assert len(result._repr_html_()) < 2000
