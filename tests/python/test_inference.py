"""Posteriors, fits, designs and filters, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

import hcov
from tests.cli import dense, dense_fit
from tests.cli.dense import relative_error
from tests.cli.dense_kalman import DenseFilter
from tests.python.cases import KERNEL, LENGTH, Scattered

pytestmark = pytest.mark.usefixtures("client")

CASE = Scattered()
SIZE = len(CASE.x)
H = sparse.random(20, SIZE, density=0.01, format="csr", random_state=0)
Y = H @ np.sin(4 * CASE.points[:, 0])
ONES = np.ones((SIZE, 1))


def check(posterior, exact, prior_variance=1.0):
    drift = np.array(list(posterior.drift.values()))
    results = {"mean": posterior.mean, "variance": posterior.std**2, "drift": drift}
    dense.assert_posterior(results, exact, prior_variance)


def test_invert_with_aggregates_and_draws():
    noise, known = 0.01 * (np.eye(20) + 0.5), CASE.points[:, 1] ** 2
    survey, total = hcov.Survey(H, noise=noise, drift="linear"), np.vstack([ONES.T / SIZE, known])
    wanted = {"prior_mean": known, "variance": True, "draws": 3, "aggregates": total}
    posterior = hcov.invert(CASE.covariance(), survey, Y, **wanted)
    h, x = H.toarray(), np.column_stack([ONES, CASE.points])
    exact = dense.posterior(CASE.matrix, h, noise, Y, x, known)
    check(posterior, exact)
    assert posterior.rms_misfit == pytest.approx(
        np.sqrt(np.mean((h @ exact[0] - Y) ** 2)), rel=1e-2
    )

    both = np.vstack([np.eye(SIZE), total])
    padded = np.hstack([h, np.zeros((20, 2))])
    mean, _, variance = dense.posterior(
        both @ CASE.matrix @ both.T, padded, noise, Y, both @ x, both @ known
    )
    np.testing.assert_allclose(posterior.aggregates.mean, mean[-2:], rtol=1e-3)
    np.testing.assert_allclose(posterior.aggregates.variance, variance[-2:], rtol=1e-3)
    np.testing.assert_allclose(np.diag(posterior.aggregates.covariance), variance[-2:], rtol=1e-3)

    # A draw fits the data to within their noise, whose deviation is 0.12.
    assert np.abs(h @ posterior.samples - Y[:, None]).max() < 0.6
    again = hcov.invert(CASE.covariance(), survey, Y, seed=posterior.seed, **wanted)
    np.testing.assert_allclose(again.samples, posterior.samples)


def test_rays_and_groups():
    axes, rng = [(0, 1, 12), (0, 1, 9)], np.random.default_rng(1)
    rays, y = rng.uniform(size=(15, 4)), rng.uniform(size=15)
    regions = np.ma.masked_equal(rng.integers(3, size=(9, 12)), 2)
    posterior = hcov.invert(
        hcov.Covariance(hcov.Grid(*axes), KERNEL),
        hcov.Survey(hcov.Rays(rays), noise=0.01, drift="none"),
        y,
        aggregates=hcov.Groups(regions=regions),
        aggregate_covariance=False,
    )
    q, h = dense.exponential(dense.centres(axes), LENGTH), dense.ray_lengths(axes, rays)
    mean = dense.posterior(q, h, 0.01 * np.eye(15), y, np.ones((108, 0)))[0]
    assert relative_error(posterior.mean, mean) <= 1e-4
    totals = [mean[regions.data.ravel() == label].sum() / 108 for label in (0, 1)]
    np.testing.assert_allclose(posterior.aggregates.mean, totals, rtol=1e-4)
    assert posterior.drift == {}
    assert posterior.variance is posterior.samples is posterior.aggregates.covariance is None


def test_space_time_windows():
    space, time = CASE.matrix[:10, :10], dense.exponential(np.arange(4.0)[:, None], 2)
    q = hcov.Covariance(CASE.points[:10], KERNEL, time_covariance=time)
    h, y = np.eye(40)[::3], CASE.x[:14]
    groups = hcov.Groups(windows=[0, 0, 1, 1], durations=[1, 3, 1, 1])
    posterior = hcov.invert(q, hcov.Survey(h, noise=0.1), y, aggregates=groups)
    mean = dense.posterior(np.kron(time, space), h, 0.1 * np.eye(14), y, ONES[:40])[0]
    averages = block_diag([0.25, 0.75], [0.5, 0.5]) @ mean.reshape(q.field_shape)
    assert relative_error(posterior.aggregates.mean, averages.ravel()) <= 1e-4


def test_krige_with_arrays_at_sites_and_targets():
    x, y = CASE.points.T
    scale, known, drift = 1 + x, y**2, np.column_stack([ONES, x * y])
    sites, targets = slice(1200), slice(1200, None)
    values = np.sin(5 * x[sites])
    posterior = hcov.krige(
        hcov.Covariance(CASE.points[targets], KERNEL, scale=scale[targets], method="h2"),
        CASE.points[sites],
        values,
        noise=0.01,
        drift=drift[targets],
        prior_mean=known[targets],
        site_scale=scale[sites],
        site_drift=drift[sites],
        site_prior_mean=known[sites],
        variance=True,
    )
    q, h = CASE.matrix * np.outer(scale, scale), np.eye(SIZE)[sites]
    mean, beta, variance = dense.posterior(q, h, 0.01 * np.eye(1200), values, drift, known)
    check(posterior, (mean[targets], beta, variance[targets]), prior_variance=4)


@pytest.mark.filterwarnings("ignore::hcov.ServerWarning")
@pytest.mark.parametrize("missing", [[3, 1], np.isin(np.arange(20), [1, 3])])
def test_posterior_variance_without_some_rows(missing):
    h = np.delete(H.toarray(), [1, 3], axis=0)
    exact = dense.posterior(CASE.matrix, h, np.eye(18), np.zeros(18), ONES)[2]
    variance = hcov.posterior_variance(CASE.covariance(), hcov.Survey(H, noise=1), missing=missing)
    np.testing.assert_allclose(variance, exact, rtol=0, atol=1e-4)


def test_score_surveys():
    parts, truth = [H[:5], H[5:]], np.sin(4 * CASE.points[:, 0])
    surveys = [hcov.Survey(h, noise=0.1) for h in parts]
    exact = [
        dense.posterior(CASE.matrix, h.toarray(), 0.1 * np.eye(h.shape[0]), h @ truth, ONES)
        for h in parts
    ]
    scores = hcov.score_surveys(CASE.covariance(), surveys)
    np.testing.assert_allclose(scores, [each[2].mean() for each in exact], rtol=0, atol=1e-4)
    scores = hcov.score_surveys(CASE.covariance(), iter(surveys), truth=truth)
    errors = [relative_error(each[0], truth) for each in exact]
    np.testing.assert_allclose(scores, errors, rtol=0, atol=1e-4)


@pytest.mark.parametrize("noise", [0.3, np.linspace(0.2, 0.4, 150)])
def test_fit_finds_the_dense_maximum(noise):
    points, form = CASE.points[:150], np.diag(np.broadcast_to(noise, 150))
    y = dense_fit.draw(2 * dense.exponential(points, LENGTH) + form)
    best, likelihood = dense_fit.Data(y, ONES[:150]).maximize(
        lambda variance, factor: dense.exponential(points, LENGTH, variance) + factor * form, [1, 1]
    )
    fit = hcov.fit(hcov.Covariance(points, KERNEL), y, noise=noise, fixed="length")
    assert fit.log_likelihood == pytest.approx(likelihood, abs=1e-3)
    assert fit.parameters.keys() == {"variance", "noise"}
    np.testing.assert_allclose(fit.noise, best[1] * noise, rtol=0.01)
    variance = (hcov.Covariance([0], fit.kernel) @ [1])[0]
    assert variance == pytest.approx(best[0], rel=0.01)
    assert np.sqrt(np.mean(fit.residuals**2)) == pytest.approx(fit.validation.rms_error)

    through_h = {"measurement": np.eye(150)[::-1], "noise": np.flip(noise), "fixed": ["length"]}
    fit = hcov.fit(hcov.Covariance(points, KERNEL), y[::-1], **through_h)
    assert fit.log_likelihood == pytest.approx(likelihood, abs=1e-3)


def check_state(state, exact):
    average = exact.mean.mean()
    assert relative_error(state.mean - average, exact.mean - average) <= 1e-4
    assert np.abs(state.variance - exact.variance).max() <= 1e-4 * exact.variance.max()


SERIES = np.outer([1, 1.2, 0.9], Y)


def test_run_filter():
    setup = {"noise": 0.1, "prior_mean": 1, "initial_scale": 2}
    state = hcov.run_filter(CASE.covariance(), H, SERIES, variance=True, **setup)
    check_state(state, DenseFilter(CASE.matrix, H.toarray(), 0.1, 1, 2).run(SERIES))
    assert (state.summary.step, state.summary.algorithm) == (3, "random-walk")


def test_run_filter_with_a_transition():
    f, h = 0.7 * np.eye(30) + 0.2 * np.eye(30, k=1), np.eye(30)[:20]
    q = hcov.Covariance(CASE.points[:30], KERNEL)
    state = hcov.run_filter(q, h, SERIES, noise=0.1, transition=sparse.dia_array(f))
    exact = DenseFilter(CASE.matrix[:30, :30], h, 0.1, f=f).run(SERIES)
    assert relative_error(state.mean, exact.mean) <= 0.02


def test_a_named_filter(client):
    exact = DenseFilter(CASE.matrix, H.toarray(), 0.1)
    first = hcov.Filter.create("plume", CASE.covariance(), H, noise=0.1)
    stale = hcov.Filter("plume")
    check_state(first.step(SERIES[:2], variance=True), exact.run(SERIES[:2]))
    with pytest.raises(hcov.ConflictError):
        stale.step(SERIES[2])
    with pytest.raises(hcov.ConflictError, match="exist_ok"):
        hcov.Filter.create("plume", CASE.covariance(), H, noise=0.1)

    second = hcov.Filter.create("plume", CASE.covariance(), H, noise=0.1, exist_ok=True)
    exact.step(Y[:4], H[:4].toarray(), 0.5)
    for number in (None, 3):  # The repeat takes no step.
        state = second.step(Y[:4], measurement=H[:4], noise=0.5, variance=True, number=number)
        check_state(state, exact)
    check_state(second.read(ahead=2, variance=True), exact.forecast(2))
    assert [(each.name, each.step) for each in client.filters()] == [("plume", 3)]
    second.delete()
    with pytest.raises(hcov.NotFoundError):
        hcov.Filter("plume")


def test_windows_may_be_a_count_of_times():
    q = hcov.Covariance(hcov.Grid((0, 1, 1)), "nugget", times=np.arange(5), time_kernel="nugget")
    posterior = hcov.invert(
        q, hcov.Survey(np.eye(5)), np.arange(5.0), aggregates=hcov.Groups(windows=2)
    )
    np.testing.assert_allclose(posterior.aggregates.mean, [0.5, 2.5, 4])
