"""hcov.dask on two worker processes, against one server and against dense answers."""

import hashlib
import os
import signal
import subprocess
import sys

import distributed
import numpy as np
import psutil
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import hcov
import hcov.dask
from tests.cli import dense
from tests.docs import pages
from tests.programs import BIN, ROOT, Hcovd, environment, wait_until
from tests.promise.references import inverted, kernel_of

TOLERANCE = 1e-4
pytestmark = pytest.mark.filterwarnings("error::hcov.ServerWarning")


def servers_of(cluster):
    """The hcovd processes under each worker's process id."""
    return {
        pid: [child for child in psutil.Process(pid).children() if child.name() == "hcovd"]
        for pid in cluster.run(os.getpid).values()
    }


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def cluster():
    with pytest.MonkeyPatch.context() as patch:
        for name in os.environ.keys() - environment({}).keys():
            patch.delenv(name)
        patch.setenv("HCOV_BIN", str(BIN))
        with (
            distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address=None,
                # Its page of metrics is served even without a dashboard.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            ) as local,
            distributed.Client(local) as client,
            hcov.connect(),
        ):
            yield client
            servers = [server for found in servers_of(client).values() for server in found]
        wait_until(lambda: all(map(has_ended, servers)))


class Fluxes:
    """Footprints over three times, seen with uneven noise. E has a far field."""

    def __init__(self, points=900, times=4, count=96):
        self.rng = rng = np.random.default_rng(0)
        self.points = rng.uniform(size=(points, 2))
        self.times = np.cumsum(rng.uniform(0.5, 1.5, times))
        self.scale = rng.uniform(0.5, 2, times * points)
        d = dense.exponential(self.times[:, None], 2.0)
        self.q = np.kron(d, dense.exponential(self.points, 0.3, 2.0))
        self.q *= np.outer(self.scale, self.scale)
        distances = cdist(rng.uniform(size=(count, 2)), self.points)
        lags = rng.integers(times, size=(count, 1)) - np.arange(times)
        in_time = np.where((lags >= 0) & (lags < 3), 0.5**lags, 0)
        in_space = np.where(distances < 0.15, np.exp(-distances / 0.1), 0)
        self.h = (in_time[:, :, None] * in_space[:, None, :]).reshape(count, -1)
        self.noise = rng.uniform(0.01, 0.1, count)
        truth = 3 + self.q @ rng.standard_normal(len(self.q)) / 20
        self.y = self.h @ truth + np.sqrt(self.noise) * rng.standard_normal(count)
        self.survey = hcov.Survey(sparse.csr_array(self.h), noise=self.noise)
        self.exact = dense.posterior(
            self.q, self.h, np.diag(self.noise), self.y, np.ones((len(self.q), 1))
        )

    def prior(self, **options):
        return hcov.Covariance(
            self.points,
            "exponential(length=0.3,variance=2)",
            times=self.times,
            time_kernel="exponential(length=2)",
            scale=self.scale,
            **options,
        )


@pytest.fixture(scope="module")
def fluxes():
    return Fluxes()


def errors_of(posterior, exact, prior_variance):
    """Of the mean and the variance, in the sense of the tolerance."""
    mean, _, variance = exact
    return (
        dense.relative_error(posterior.mean - mean.mean(), mean - mean.mean()),
        np.max(np.abs(posterior.variance - variance) / prior_variance),
    )


def assert_matches(posterior, single, exact, prior_variance):
    assert max(errors_of(posterior, exact, prior_variance)) <= TOLERANCE
    served = (single.mean, None, single.variance)
    assert max(errors_of(posterior, served, prior_variance)) <= TOLERANCE
    assert 0 < posterior.report.error_estimate <= TOLERANCE
    assert list(posterior.drift) == list(single.drift)
    assert list(posterior.drift.values()) == pytest.approx(exact[1], rel=TOLERANCE)
    for name in ("rms_misfit", "reduced_chi_square", "signal_degrees_of_freedom"):
        assert getattr(posterior, name) == pytest.approx(getattr(single, name), rel=1e-3)


def workers_by_stage(cluster, call):
    """Its result, and who ran the tasks of each stage."""
    with distributed.get_task_stream(cluster) as stream:
        result = call()
    workers = {}
    for task in stream.data:
        if isinstance(task["key"], tuple | list):
            workers.setdefault(task["key"][0].split("-")[1], set()).add(task["worker"])
    return result, workers


@pytest.mark.parametrize("method", ["dense", "h2"])
def test_a_space_time_inversion_gives_the_single_server_s_answer(cluster, fluxes, method):
    arguments = fluxes.prior(method=method), fluxes.survey, fluxes.y
    posterior, workers = workers_by_stage(
        cluster, lambda: hcov.dask.invert(*arguments, variance=True)
    )
    assert_matches(
        posterior, hcov.invert(*arguments, variance=True), fluxes.exact, fluxes.q.diagonal()
    )
    assert posterior.report.method == method
    error = max(errors_of(posterior, fluxes.exact, fluxes.q.diagonal()))
    if method == "h2":
        assert error <= posterior.report.error_estimate
    assert len(workers["strip"]) == len(workers["tile"]) == 2
    assert [len(servers) for servers in servers_of(cluster).values()] == [1, 1]
    entries = cluster.run(
        lambda: [e.method for e in hcov._client.chosen_or_default(None).entries()]
    )
    assert all(method in methods for methods in entries.values())
    kinds = cluster.run(lambda: [e.kind for e in hcov._client.chosen_or_default(None).entries()])
    assert not any("variance" in found for found in kinds.values()), "one server did it all again"
    wait_until(
        lambda: not cluster.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )


def test_the_estimate_covers_an_error_of_compression(cluster):
    """At the default tolerance that error is hardly above rounding."""
    fluxes = Fluxes(points=800)  # Its own, or a tighter operator in the cache would serve.
    prior = fluxes.prior(method="h2", tolerance=0.1)
    posterior = hcov.dask.invert(prior, fluxes.survey, fluxes.y, variance=True)
    error = max(errors_of(posterior, fluxes.exact, fluxes.q.diagonal()))
    assert 1e-11 < error <= posterior.report.error_estimate <= 0.1


class Killer(distributed.WorkerPlugin):
    """SIGKILL for one worker that made shared data, as it begins its second task of a stage."""

    def __init__(self, stage, record):
        self.stage, self.record = f"hcov-{stage}", record
        self.begun, self.has_shared = 0, False

    def transition(self, key, start, finish, **_):
        if finish != "executing":
            return
        self.has_shared |= "hcov-share" in str(key)
        self.begun += self.stage in str(key)
        if self.has_shared and self.begun >= 2:
            try:
                with open(self.record, "x") as record:
                    record.write(str(os.getpid()))
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("stage", ["strip", "tile"])
def test_it_survives_a_killed_worker(cluster, fluxes, stage, tmp_path):
    arguments = fluxes.prior(method="h2"), fluxes.survey, fluxes.y
    cluster.run(lambda: hcov._client.chosen_or_default(None).address)
    servers = servers_of(cluster)
    workers = {pid: psutil.Process(pid) for pid in servers}
    cluster.register_plugin(Killer(stage, tmp_path / "killed"), name="killer")
    posterior = hcov.dask.invert(*arguments, variance=True)
    killed = int((tmp_path / "killed").read_text())
    (server,) = servers[killed]
    wait_until(lambda: has_ended(workers[killed]) and has_ended(server))
    assert sum(map(has_ended, workers.values())) == 1
    assert_matches(
        posterior, hcov.invert(*arguments, variance=True), fluxes.exact, fluxes.q.diagonal()
    )
    cluster.wait_for_workers(2, timeout=60)
    cluster.unregister_worker_plugin("killer")


@pytest.mark.parametrize("drift", ["none", "linear", "quadratic", "table"])
def test_drifts_correlated_noise_missing_data_and_aggregates(cluster, fluxes, drift):
    size, rng = len(fluxes.q), np.random.default_rng(1)
    x, y = np.tile(fluxes.points, (len(fluxes.times), 1)).T
    t, one = np.repeat(fluxes.times, len(fluxes.points)), np.ones(size)
    terms = {
        "none": np.empty((size, 0)),
        "linear": np.column_stack([one, x, y, t]),
        "quadratic": np.column_stack([one, x, y, t, x * x, x * y, x * t, y * y, y * t, t * t]),
        "table": np.column_stack([one, 100 + np.sin(5 * x)]),
    }[drift]
    noise = dense.exponential(np.arange(len(fluxes.y))[:, None], 3.0, 0.05)
    data = np.where(np.arange(len(fluxes.y)) % 10 == 3, np.nan, fluxes.y)
    kept, known = ~np.isnan(data), rng.uniform(size=size)
    totals = np.array([x < 0.5, 1e3 * (y < 0.2), (t == t[0]) / 900, 0 * x])
    survey = hcov.Survey(fluxes.h, noise=noise, drift=terms if drift == "table" else drift)
    wanted = {"prior_mean": known, "variance": True, "aggregates": totals}
    with pytest.warns(hcov.ServerWarning, match="dropped 10 of 96") as caught:
        posterior = hcov.dask.invert(fluxes.prior(), survey, data, **wanted)
        single = hcov.invert(fluxes.prior(), survey, data, **wanted)
    assert [warning.filename for warning in caught] == [__file__] * 2
    exact = dense.posterior(
        fluxes.q, fluxes.h[kept], noise[kept][:, kept], data[kept], terms, known
    )
    assert_matches(posterior, single, exact, np.maximum(fluxes.q.diagonal(), exact[2]))
    for name in ("mean", "variance", "prior_variance", "covariance"):
        ours, theirs = getattr(posterior.aggregates, name), getattr(single.aggregates, name)
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)


class Sites:
    """Values of a field in space alone."""

    def __init__(self):
        rng = np.random.default_rng(2)
        self.points = rng.uniform(size=(1500, 2))
        self.h = np.eye(1500)[:150]
        self.y = np.sin(5 * self.points[:150, 0]) + 0.01 * rng.standard_normal(150)
        self.distances = cdist(self.points, self.points)

    def exact(self, q, noise):
        return dense.posterior(q, self.h, noise * np.eye(150), self.y, np.ones((1500, 1)))


def test_an_ill_conditioned_system_gets_tighter_products(cluster):
    sites, noise = Sites(), 1e-7
    q = np.exp(-((sites.distances / 0.3) ** 2))
    assert np.linalg.cond(q[:150, :150] + noise * np.eye(150)) > 1e8
    prior = hcov.Covariance(sites.points, "gaussian(length=0.3)", method="h")
    posterior = hcov.dask.invert(prior, hcov.Survey(sites.h, noise=noise), sites.y, variance=True)
    error = max(errors_of(posterior, sites.exact(q, noise), 1))
    assert error <= posterior.report.error_estimate <= TOLERANCE


def test_more_observations_than_one_block_of_the_factor(cluster):
    sites = Sites()
    h, y = np.eye(1500)[:600], np.cos(4 * sites.points[:600, 1])
    terms = np.column_stack([np.ones(1500), sites.points])
    exact = dense.posterior(np.exp(-sites.distances / 0.3), h, 0.01 * np.eye(600), y, terms)
    prior = hcov.Covariance(sites.points, "exponential(length=0.3)", method="dense")
    survey = hcov.Survey(h, noise=0.01, drift="linear")
    assert max(errors_of(hcov.dask.invert(prior, survey, y, variance=True), exact, 1)) <= 1e-10


def test_a_tolerance_out_of_reach_is_a_warning_with_an_honest_figure(cluster):
    sites, noise = Sites(), 1e-7
    prior = hcov.Covariance(sites.points, "gaussian(length=0.3)", tolerance=1e-12)
    with pytest.warns(hcov.ServerWarning, match="tolerance: 1e-12 was not met") as caught:
        posterior = hcov.dask.invert(
            prior, hcov.Survey(sites.h, noise=noise), sites.y, variance=True
        )
    assert len(caught) == 1
    error = max(
        errors_of(posterior, sites.exact(np.exp(-((sites.distances / 0.3) ** 2)), noise), 1)
    )
    assert 1e-12 < error <= posterior.report.error_estimate


def test_a_generalized_covariance_gives_a_variance_only_with_its_drift(cluster):
    sites = Sites()
    prior = hcov.Covariance(sites.points, "linear")
    for drift, terms in (("constant", 1), ("none", 0)):  # Without a drift, Ψ is indefinite.
        survey = hcov.Survey(sites.h, noise=1e-4, drift=drift)
        mean, _, _ = dense.posterior(
            -sites.distances, sites.h, 1e-4 * np.eye(150), sites.y, np.ones((1500, terms))
        )
        assert (
            dense.relative_error(hcov.dask.invert(prior, survey, sites.y).mean, mean) <= TOLERANCE
        )
    with pytest.raises(hcov.InvalidArgumentError, match="only with a drift that includes"):
        hcov.dask.invert(prior, survey, sites.y, variance=True)
    exact = sites.exact(-sites.distances, 1e-4)
    got = hcov.dask.invert(prior, hcov.Survey(sites.h, noise=1e-4), sites.y, variance=True)
    assert max(errors_of(got, exact, exact[2].max())) <= TOLERANCE


def test_rays_and_groups(cluster):
    grid = hcov.Grid((0, 30, 24), (0, 40, 32))
    rays = [[0, source, 30, end] for source in (2.1, 20.3, 37.2) for end in (1, 12, 26, 39)]
    arguments = hcov.Covariance(grid, "exponential(length=10)"), hcov.Survey(hcov.Rays(rays))
    wanted = {"variance": True, "aggregates": hcov.Groups(regions=np.arange(24 * 32) % 3)}
    ours = hcov.dask.invert(*arguments, np.sin(np.arange(12)), **wanted)
    single = hcov.invert(*arguments, np.sin(np.arange(12)), **wanted)
    np.testing.assert_allclose(ours.variance, single.variance, rtol=1e-8)
    np.testing.assert_allclose(ours.aggregates.mean, single.aggregates.mean, rtol=1e-8)


def test_explicit_factors_and_a_grid_on_the_sphere(cluster):
    rng = np.random.default_rng(3)
    root = rng.standard_normal((3, 3))
    time = {"time_covariance": root @ root.T}
    survey, data = hcov.Survey(rng.uniform(size=(7, 60)), noise=0.1), rng.standard_normal(7)
    root = rng.standard_normal((20, 20))
    grid = hcov.Grid((10, 20, 5), (40, 48, 4))
    for prior in (
        hcov.Covariance.from_matrix(root @ root.T, **time),
        hcov.Covariance(grid, "exponential(length=300)+nugget(variance=0.5)", lonlat=True, **time),
    ):
        ours = hcov.dask.invert(prior, survey, data, variance=True)
        single = hcov.invert(prior, survey, data, variance=True)
        assert dense.relative_error(ours.mean, single.mean) <= 1e-9
        np.testing.assert_allclose(ours.variance, single.variance, rtol=1e-9)


def test_project(cluster, fluxes):
    prior, h = fluxes.prior(method="h2"), fluxes.h
    product = hcov.dask.project(prior, sparse.csr_array(h))
    assert (product == product.T).all()
    assert dense.relative_error(product, h @ fluxes.q @ h.T) <= prior.report.error_estimate <= 1e-6
    for left, right in ((h[:5], h[5:]), (h[20:], h[:20])):
        product = hcov.dask.project(prior, left, right, dask_client=cluster)
        assert dense.relative_error(product, left @ fluxes.q @ right.T) <= 1e-6


def test_design_scores(cluster):
    grid = hcov.Grid((0, 30, 24), (0, 40, 32))
    prior = hcov.Covariance(grid, "exponential(length=10)")
    receivers = np.linspace(1, 39, 6)
    rays = [[[0, source, 30, end] for end in receivers] for source in np.linspace(2.1, 37.2, 12)]
    surveys = [hcov.Survey(hcov.Rays(ends), noise=0.01) for ends in rays]
    surveys[9] = hcov.Survey(hcov.Rays(rays[9] * 2))  # Repeats without noise.
    truth = np.sin(grid.points[:, 1] / 5).reshape(grid.shape)
    for goal in ({}, {"truth": truth, "prior_mean": 0.1}):
        with pytest.warns(hcov.ServerWarning, match="candidate 10: no score") as caught:
            scores, workers = workers_by_stage(
                cluster, lambda goal=goal: hcov.dask.score_surveys(prior, surveys, **goal)
            )
            single = hcov.score_surveys(prior, surveys, **goal)
        assert str(caught[0].message) == str(caught[1].message)
        assert np.flatnonzero(np.isnan(scores)).tolist() == [9]
        np.testing.assert_allclose(scores, single, atol=TOLERANCE)
        assert len(workers["score"]) == 2
    surveys[9] = hcov.Survey(hcov.Rays([0, 1, 99, 1]))
    with pytest.raises(hcov.InvalidArgumentError, match=r"^candidate 10: "):
        hcov.dask.score_surveys(prior, surveys)


LINE = np.arange(6.0)
H = np.eye(6)[:3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kernel": "exponential(lenght=2)"}, "lenght"),
        ({"measurement": hcov.Rays([[0, 1]] * 3)}, "model without a grid"),
        ({"scale": [1, 2]}, "scale: 2 values"),
        ({"scale": -LINE}, "scale"),
        ({"measurement": H[:, :5]}, "5 columns"),
        ({"measurement": H * [[1], [1], [np.nan]]}, "nan in row 3"),
        ({"data": [1, 2]}, "2 values"),
        ({"data": [1, 2, np.inf]}, "must be finite"),
        ({"data": [np.nan] * 3}, "the 0 observations"),
        ({"noise": [1, -1, 1]}, "at least 0"),
        ({"noise": [1, 1]}, "one per observation"),
        ({"noise": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"noise": 2 - np.eye(3)}, "negative eigenvalue"),
        ({"drift": np.eye(6)[:, 4]}, "'column 1' cannot be estimated"),
        ({"drift": np.ones((6, 2))}, "'column 2' cannot be estimated"),
        ({"prior_mean": [1, 2]}, "prior_mean: 2 values"),
        ({"aggregates": np.ones((1, 5))}, "aggregates: 5 columns"),
    ],
)
def test_bad_input_is_refused_with_its_cause(cluster, change, message):
    given = {"kernel": "exponential", "measurement": H, "noise": 0.1, "drift": "constant"} | change
    prior = hcov.Covariance(LINE, given.pop("kernel"), scale=given.pop("scale", None))
    survey = hcov.Survey(
        given.pop("measurement"), noise=given.pop("noise"), drift=given.pop("drift")
    )
    with pytest.raises(hcov.InvalidArgumentError, match=message):
        hcov.dask.invert(prior, survey, given.pop("data", [1, 2, 3]), **given)


def test_a_singular_system_is_an_error(cluster):
    prior = hcov.Covariance(LINE, "exponential")
    with pytest.raises(hcov.InvalidArgumentError, match="rows 2, 3 measure the same thing"):
        hcov.dask.invert(prior, hcov.Survey(H[[0, 1, 1]]), [1, 2, 3])
    with pytest.raises(hcov.NumericalError, match="singular"):
        hcov.dask.invert(prior, hcov.Survey([H[0], H[1], H[0] + H[1]]), [1, 2, 3], variance=True)


def test_workers_may_have_addresses_and_no_token_passes_through_dask(cluster, fluxes, tmp_path):
    def connect(dask_worker, addresses):
        hcov.connect(addresses[dask_worker.address], token_file=tmp_path / "token")

    def disconnect():
        hcov._client.chosen_or_default(None).close()

    class Recorder(distributed.SchedulerPlugin):
        def update_graph(self, scheduler, *, tasks, **_):
            for key in tasks:
                recipe = distributed.protocol.pickle.dumps(scheduler.tasks[key].run_spec)
                (tmp_path / f"{key}.task").write_bytes(recipe)

    token = "a-token-for-this-test-alone-0123456789"
    (tmp_path / "token").write_text(token)
    (tmp_path / "tokens").write_text(
        f"ann user sha256:{hashlib.sha256(token.encode()).hexdigest()}\n"
    )
    flags = ["--tokens", tmp_path / "tokens"]
    with (
        Hcovd(flags, tmp_path / "first") as first,
        Hcovd(flags, tmp_path / "second") as second,
        hcov.Client(first.address, token=token) as own,
    ):
        addresses = dict(zip(cluster.nthreads(), (first.address, second.address), strict=True))
        cluster.run(connect, addresses=addresses)
        cluster.register_plugin(Recorder(), name="recorder")
        try:
            product = hcov.dask.project(fluxes.prior(client=own), fluxes.h)
        finally:
            cluster.unregister_scheduler_plugin("recorder")
            cluster.run(disconnect)
        wait_until(lambda: "Project" in first.log and "Project" in second.log)
    assert dense.relative_error(product, fluxes.h @ fluxes.q @ fluxes.h.T) <= 1e-6
    graphs = b"".join(task.read_bytes() for task in tmp_path.glob("*.task"))
    assert graphs.count(fluxes.points.tobytes()) == 1
    assert token.encode() not in graphs


def test_the_page_runs(cluster):
    names = {}
    for block in pages.blocks("docs/dask.md"):
        if block.language == "python" and not block.excuse:
            exec(block.code, names)
    assert names["posterior"].std.max() < 1.5
    assert names["scores"][0] < names["scores"][1]


def test_dask_is_optional():
    code = (
        "import sys, hcov; assert 'dask' not in sys.modules; sys.modules['distributed'] = None\n"
        "import hcov.dask"
    )
    env = environment({"PYTHONPATH": str(ROOT / "client/python/src")})
    run = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, check=False
    )
    assert "install the extra hcov[dask]" in run.stderr


@pytest.mark.usefixtures("cluster")
@pytest.mark.parametrize("slope", [0, 0.3])
def test_data_on_a_trend_across_the_date_line(slope):
    points = np.random.default_rng(0).uniform([165, -10], [195, 10], (300, 2))
    field = 273.15 + slope * points[:, 0]
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    prior = hcov.Covariance(points, "exponential(length=500)", lonlat=True)
    survey = hcov.Survey(np.eye(30, 300), noise=0.1, drift="linear")
    got = hcov.dask.invert(prior, survey, field[:30])
    np.testing.assert_allclose(got.mean, field, rtol=1e-8)
    assert got.drift == pytest.approx(hcov.invert(prior, survey, field[:30]).drift, abs=1e-6)


@pytest.mark.usefixtures("cluster")
def test_small_variances_are_right_to_a_hundredth():
    points, h = np.random.default_rng(1).random((2500, 2)), np.eye(150, 2500)
    kernel = kernel_of("gaussian", 0.4)
    prior = hcov.Covariance(points, str(kernel))
    got = hcov.dask.invert(
        prior, hcov.Survey(h, noise=1e-5, drift="none"), points[:150, 0], variance=True
    )
    np.testing.assert_allclose(
        got.variance, inverted(kernel, points, h, 1e-5).variance(), rtol=0.01
    )
