"""Histories, totals, innovations and fits of Kalman filters, against a dense smoother."""

import datetime
import uuid

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.spatial.distance import cdist

import hcov
import hcov.xarray
from tests.promise.dense_smoother import DenseSmoother

TOLERANCE = 1e-4


def exponential(points, length, variance=1.0):
    return variance * np.exp(-cdist(points, points) / length)


def relative(got, exact):
    return np.linalg.norm(got - exact) / np.linalg.norm(exact)


class Site:
    """Local averages of scattered points, at uneven times."""

    def __init__(self, size=1300, sensors=24, steps=7, method="h2", grid=None):
        self.rng = rng = np.random.default_rng(size + steps)
        self.points, self.method = grid.points if grid else rng.random((size, 2)), method
        self.places = grid or self.points
        centres = self.points[rng.permutation(size)[:sensors]]
        self.h = np.maximum(1 - cdist(centres, self.points) / (0.01 if grid else 0.2), 0)
        self.h /= self.h.sum(axis=1, keepdims=True)
        self.times = np.cumsum(rng.uniform(0.2, 3, steps))
        self.q = exponential(self.points, 0.3, 0.5)
        self.a = np.array([np.ones(size), self.points[:, 0] < 0.3], float)
        self.process = self.covariance("exponential(length=0.3,variance=0.5)")

    def covariance(self, kernel):
        return hcov.Covariance(self.places, kernel, method=self.method)

    def check(self, got, dense, smooth, aims=(TOLERANCE, TOLERANCE)):
        states = dense.smoothed if smooth else dense.filtered
        for row, step in enumerate(got.steps):
            mean, covariance = states[step - 1]
            assert relative(got.means[row] - mean.mean(), mean - mean.mean()) <= aims[0]
            assert relative(got.variances[row], np.diag(covariance)) <= aims[1]
        np.testing.assert_allclose(got.mean, states[-1][0], atol=10 * aims[0])
        self.check_steps(got, dense, states, aims)
        assert got.log_likelihood == pytest.approx(
            dense.log_likelihood, abs=aims[1] * dense.innovations.size
        )

    def check_steps(self, got, dense, states, aims=(TOLERANCE, TOLERANCE), rows=slice(None)):
        totals = np.array([self.a @ mean for mean, _ in states[rows]])
        variances = np.array(
            [np.diag(self.a @ covariance @ self.a.T) for _, covariance in states[rows]]
        )
        assert relative(got.aggregates.mean, totals) <= aims[0]
        np.testing.assert_allclose(
            got.aggregates.variance, variances, rtol=100 * TOLERANCE + aims[1]
        )
        np.testing.assert_allclose(got.innovations, dense.innovations[rows], atol=10 * aims[0])


def diffusion(side, rate, drift=0.0):
    line = sparse.diags_array(
        [rate + drift, -2 * rate - drift, rate], offsets=[-1, 0, 1], shape=(side, side)
    )
    return sparse.csr_array(sparse.eye_array(side * side) + sparse.kronsum(line, line))


class Plate(Site):
    """The values of ten cells of a grid."""

    def __init__(self, side, steps=12):
        super().__init__(side * side, 10, steps, "auto", hcov.Grid((0, 1, side), (0, 1, side)))


def with_gaps(series):
    series[1, ::3] = series[3] = series[-1, 1] = np.nan
    return series


@pytest.mark.parametrize("smooth", [False, True], ids=["filtered", "smoothed"])
@pytest.mark.parametrize("kind", ["whole", "no data at a step", "gaps", "initial covariance"])
def test_the_history_of_a_random_walk(kind, smooth):
    site, setup = Site(), {"initial_scale": 2.0, "prior_mean": 3.0}
    initial = 2 * site.q
    if kind == "initial covariance":
        setup["initial_covariance"] = site.covariance("exponential(length=0.08,variance=4)")
        initial = initial + exponential(site.points, 0.08, 4)
    forcing = np.outer(np.sin(site.times), site.points[:, 1])
    dense = DenseSmoother(site.q, site.h, 0.01, site.times, initial, forcing=forcing, mean=3)
    series = dense.simulate(site.rng)
    if kind == "no data at a step":
        series[[0, 3]] = np.nan
    series = with_gaps(series) if kind == "gaps" else series
    got = hcov.run_filter(
        site.process,
        site.h,
        series,
        noise=0.01,
        times=site.times,
        forcing=forcing,
        history=True,
        smooth=smooth,
        variance=True,
        aggregates=site.a,
        **setup,
    )
    assert got.report.method == "h2"
    assert got.means.shape == (7, 1300)
    np.testing.assert_array_equal(got.times, site.times)
    site.check(got, dense.run(series), smooth)


@pytest.mark.parametrize("side", [12, 30])
@pytest.mark.parametrize("varies", [False, True], ids=["one F", "an F per step"])
def test_the_smoothed_history_with_a_transition(side, varies):
    site = Plate(side)
    transitions = [
        diffusion(side, 0.05 + 0.01 * t * varies, 0.1 * varies * (t % 2)) for t in range(12)
    ]
    initial, forcing = exponential(site.points, 0.6, 3), site.points[:, 0] / 10
    dense = DenseSmoother(site.q, site.h, 0.05, site.times, initial, transitions, forcing)
    series = with_gaps(dense.simulate(site.rng))
    got = hcov.run_filter(
        site.process,
        site.h,
        series,
        noise=0.05,
        times=site.times,
        forcing=forcing,
        transition=transitions if varies else transitions[0],
        initial_covariance=site.covariance("exponential(length=0.6,variance=3)"),
        smooth=True,
        steps=[1, 4, 11],
        variance=True,
        aggregates=site.a,
    )
    assert got.means.shape == (3, side * side)
    site.check(got, dense.run(series), True, (0.02, 0.05) if side > 20 else (1e-7, 1e-7))


def test_a_frozen_gain_smooths_and_gives_innovations():
    site, f = Plate(6, steps=300), 0.8 * diffusion(6, 0.1)
    times = 0.1 * np.arange(1, 301)
    dense = DenseSmoother(site.q, site.h, 0.05, times, transitions=[f] * 300)
    series = dense.simulate(site.rng)
    series[200] = np.nan
    got = hcov.run_filter(
        site.process,
        site.h,
        series,
        noise=0.05,
        times=times,
        transition=f,
        smooth=True,
        variance=True,
        aggregates=site.a,
    )
    site.check(got, dense.run(series), True, (1e-6, 1e-6))


def test_the_cross_covariance_algorithm_takes_times_forcing_and_a_start():
    site, f = Plate(10, steps=6), diffusion(10, 0.002)
    dense = DenseSmoother(
        site.q, site.h, 0.05, site.times, exponential(site.points, 0.6), [f] * 6, 0.2
    )
    series = dense.simulate(site.rng)
    setup = {"noise": 0.05, "times": site.times, "transition": f, "forcing": 0.2}
    setup |= {
        "algorithm": "cross-covariance",
        "initial_covariance": site.covariance("exponential(length=0.6)"),
    }
    got = hcov.run_filter(site.process, site.h, series, history=True, **setup)
    assert relative(got.means, np.array([mean for mean, _ in dense.run(series).filtered])) < 0.002
    assert got.log_likelihood == pytest.approx(dense.log_likelihood, abs=0.05)
    with pytest.raises(hcov.InvalidArgumentError, match=r"smooth: .*reduced-basis"):
        hcov.run_filter(site.process, site.h, series, smooth=True, **setup)


def test_dates_count_in_days_and_label_a_dataset():
    site = Plate(8, steps=3)
    series = site.rng.standard_normal((3, 10))
    dates = np.array(["2024-02-27", "2024-03-01", "2024-03-01T12:00"], "M8[m]")

    def run(**timing):
        return hcov.run_filter(
            site.process, site.h, series, noise=0.1, smooth=True, variance=True, **timing
        )

    by_date = run(times=dates)
    np.testing.assert_array_equal(by_date.means, run(times=[3, 6, 6.5]).means)
    from_start = run(times=[str(date) for date in dates], start=datetime.date(2024, 2, 26))
    np.testing.assert_array_equal(from_start.means, run(times=[1, 4, 4.5]).means)
    dataset = hcov.xarray.to_dataset(by_date)
    assert dataset["variance"].dims == ("time", "y", "x")
    np.testing.assert_array_equal(dataset["time"], dates)
    np.testing.assert_array_equal(dataset["mean"][1].values.ravel(), by_date.means[1])


def test_steps_may_be_taken_as_they_come():
    site, seen = Plate(8, steps=5), {}
    problem = site.process, site.h, site.rng.standard_normal((5, 10))
    kept = hcov.run_filter(*problem, noise=0.1, smooth=True)
    passed = hcov.run_filter(
        *problem,
        noise=0.1,
        smooth=True,
        steps=[2, 5],
        on_step=lambda step, mean, _: seen.update({step: mean}),
    )
    assert passed.means is None
    np.testing.assert_allclose([seen[2], seen[5]], kept.means[[1, 4]], rtol=1e-9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": [1, 3, 2]}, "times: that of step 3 is not after that of step 2; sort"),
        ({"times": [1, 1, 2]}, "times: that of step 2 is not after"),
        ({"times": [-1, 1, 2]}, "times: the first lies 1 before the filter's start"),
        ({"times": [1, 2]}, "times: .* 3"),
        ({"times": [1, np.nan, 3]}, "times: "),
        ({"times": [1, 2, 3], "start": "2020-01-01"}, "times: numbers, but the filter's are dates"),
        ({"times": ["20200101", "20200102", "20200103"]}, "times: .*dates such as"),
        ({"steps": [2, 1]}, "steps: 1; they must ascend"),
        ({"steps": [4]}, "steps: 4; they must ascend, from 1 to the number of steps, 3"),
        ({"steps": [0]}, "steps: "),
        ({"forcing": np.ones(5)}, "forcing: "),
        ({"forcing": np.full((3, 16), np.inf)}, "forcing: a value is NaN or infinite"),
        ({"transition": [np.eye(16)] * 2}, "transition: 2 matrices; give one for all steps"),
        ({"initial_covariance": np.eye(16)}, "initial_covariance: a ndarray"),
    ],
)
def test_refusals_say_what_to_do(given, message):
    site = Plate(4)
    with pytest.raises(hcov.InvalidArgumentError, match=message):
        hcov.run_filter(site.process, site.h, np.ones((3, 10)), noise=0.1, **given)


def test_a_bad_initial_covariance_is_named():
    site = Plate(4)
    for initial in (site.covariance("linear"), hcov.Covariance(np.ones((3, 1)), "nugget")):
        with pytest.raises(hcov.InvalidArgumentError, match=r"^initial_covariance: "):
            hcov.run_filter(
                site.process, site.h, np.ones((3, 10)), noise=0.1, initial_covariance=initial
            )


def test_a_history_beyond_this_machine_is_refused_at_once():
    process = hcov.Covariance(hcov.Grid((0, 1, 3000), (0, 1, 3000)), "exponential")
    h = sparse.eye_array(1, 9_000_000)
    with pytest.raises(hcov.ResourceExhaustedError, match="choose some with steps="):
        hcov.run_filter(process, h, np.ones(10**6), noise=1, history=True)


@pytest.mark.parametrize("kind", ["walk", "initial covariance", "moving sensors", "transition"])
def test_a_long_lived_filter_takes_the_same_setup(kind):
    site = Plate(14, steps=7) if kind == "transition" else Site()
    setup, initial, transitions = {"noise": 0.01, "forcing": 0.1}, 0.0, None
    if kind != "walk":
        setup["initial_covariance"] = site.covariance("exponential(length=0.1,variance=2)")
        initial = exponential(site.points, 0.1, 2)
    forcing, last = np.full((7, len(site.q)), 0.1), {}
    forcing[4:] = last["forcing"] = site.rng.standard_normal((3, 1)) * site.points[:, 0]
    if kind == "transition":
        transitions = [diffusion(14, 0.1)] * 4 + [diffusion(14, 0.05 * t) for t in range(3)]
        setup["transition"], last["transition"] = transitions[0], transitions[4:]
    dense = DenseSmoother(site.q, site.h, 0.01, site.times, initial, transitions, forcing)
    series = dense.simulate(site.rng)
    dense.run(series)
    order = slice(None, None, -1 if kind == "moving sensors" else 1)
    if kind == "moving sensors":
        last["measurement"] = site.h[order]
    dense.innovations[4:] = dense.innovations[4:, order]

    name = uuid.uuid4().hex
    live = hcov.Filter.create(name, site.process, site.h, **setup)
    first = live.step(series[:4], times=site.times[:4], aggregates=site.a)
    site.check_steps(first, dense, dense.filtered, rows=slice(4))
    last |= {"times": site.times[4:], "aggregates": site.a, "number": 5, "variance": True}
    # The second is a repeat, as after a lost answer.
    for _ in range(2):
        second = hcov.Filter(name).step(series[4:, order], **last)
        site.check_steps(second, dense, dense.filtered, rows=slice(4, None))
        np.testing.assert_array_equal(second.times, site.times[4:])
        assert first.log_likelihood + second.log_likelihood == pytest.approx(
            dense.log_likelihood, abs=0.01
        )
    mean, covariance = dense.filtered[-1]
    assert relative(second.mean, mean) <= TOLERANCE
    assert relative(second.variance, np.diag(covariance)) <= TOLERANCE
    if kind != "transition":
        ahead = live.read(ahead=2, aggregates=site.a)
        np.testing.assert_allclose(ahead.aggregates.mean[0], site.a @ (mean + 0.2), rtol=1e-3)
        assert ahead.times == pytest.approx([site.times[-1] + 2])
    with pytest.raises(hcov.InvalidArgumentError, match=r"times: the first lies .* before"):
        live.step(series[0], times=[1.0], number=8)
    live.delete()


@pytest.mark.parametrize("kind", ["walk", "gaps", "transition"])
def test_a_fit_recovers_the_truth_and_finds_the_dense_maximum(kind):
    site = Plate(11, steps=60) if kind == "transition" else Site(100, 20, 60, "dense")
    transitions = [0.95 * diffusion(11, 0.05)] * 60 if kind == "transition" else None
    initial = exponential(site.points, 0.5) * (kind == "gaps")

    def dense_of(variance, length, noise):
        q = exponential(site.points, length, variance)
        return DenseSmoother(q, site.h, noise, site.times, initial, transitions, 0.05, 1.0)

    truth = {"variance": 0.5, "length": 0.3, "noise": 0.1}
    series = dense_of(**truth).simulate(site.rng)
    series = with_gaps(series) if kind == "gaps" else series
    setup = {"times": site.times, "forcing": 0.05, "prior_mean": 1.0}
    if kind == "gaps":
        setup["initial_covariance"] = site.covariance("exponential(length=0.5)")
    if transitions:
        setup["transition"] = transitions[0]
    fit = hcov.fit_filter(
        site.covariance("exponential(length=3,variance=20)"), site.h, series, **setup
    )

    found = np.array([fit.parameters[name].value for name in truth])
    for name, value in truth.items():
        assert abs(fit.parameters[name].value - value) <= 3 * fit.parameters[name].standard_error
    at_fit = dense_of(*found).run(series, False)
    assert fit.log_likelihood == pytest.approx(at_fit.log_likelihood, abs=TOLERANCE * series.size)
    np.testing.assert_allclose(fit.standardized_residuals, at_fit.innovations, atol=0.01)
    slope = optimize.approx_fprime(
        np.log(found), lambda x: dense_of(*np.exp(x)).run(series, False).log_likelihood, 1e-5
    )
    errors = np.array([fit.parameters[name].standard_error for name in truth]) / found
    assert np.abs(slope * errors).max() < 0.2
    again = hcov.run_filter(fit.prior, site.h, series, noise=fit.noise, **setup)
    assert again.log_likelihood == pytest.approx(at_fit.log_likelihood, abs=TOLERANCE * series.size)


def test_a_fit_is_the_same_in_any_unit_of_time_and_holds_what_is_fixed():
    site = Site(1300, 30, 40)
    series = DenseSmoother(site.q, site.h, 0.1, site.times).simulate(site.rng)
    days = hcov.fit_filter(site.process, site.h, series, times=site.times)
    seconds = hcov.fit_filter(site.process, site.h, series, times=86400 * site.times)
    assert days.report.method == "h2"
    assert seconds.parameters["variance"].value * 86400 == pytest.approx(
        days.parameters["variance"].value, rel=0.01
    )
    assert seconds.log_likelihood == pytest.approx(days.log_likelihood, abs=0.01)
    held = hcov.fit_filter(
        site.process, site.h, series, times=site.times, noise=0.1, fixed=["noise", "length"]
    )
    assert list(held.parameters) == ["variance"]
    assert held.noise == 0.1
    assert hcov.fit_filter(site.process, site.h, series, fixed=["noise", "length"]).noise == 0


def test_a_likelihood_that_rounding_may_spoil_comes_with_a_warning():
    site = Site(size=300, sensors=6)
    twice = np.vstack([site.h, site.h])
    series = np.tile(site.rng.standard_normal((4, 6)), 2)
    hcov.run_filter(site.process, twice, series, noise=1e-3)
    with pytest.warns(hcov.ServerWarning) as caught:
        hcov.run_filter(site.process, twice, series, noise=1e-13)
    assert any("log-likelihood" in str(warning.message) for warning in caught)
