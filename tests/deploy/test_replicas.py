"""Three servers behind HAProxy, with TLS and tokens: routing, failover and shared state."""

import collections
import fcntl
import itertools
import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import grpc
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import hcov
from hcov import _transport
from hcov._model import Model
from tests.cli import dense
from tests.cli.dense_kalman import DenseFilter
from tests.deploy.cluster import Cluster
from tests.deploy.relay import Relay
from tests.programs import ROOT, wait_until
from tests.promise.gauss_newton import Mixture
from tests.service.wire import Wire

USERS = ["ann", "bob", "cy"]
NOISE = 0.1


@pytest.fixture
def cluster(work_in_scratch_folder):
    with Cluster() as started:
        yield started


@pytest.fixture
def background():
    pool = ThreadPoolExecutor(16)
    yield pool.submit
    pool.shutdown(wait=False)


@pytest.fixture
def lost_calls(monkeypatch):
    """The RPCs that failed in the Python client, before any retry."""
    receive, lost = _transport._receive, []

    def watch(call, request, *rest):
        try:
            return receive(call, request, *rest)
        except grpc.RpcError:
            lost.append(_transport.rpc_of(request))
            raise

    monkeypatch.setattr(_transport, "_receive", watch)
    return lost


class Product:
    """Q x on points too many to travel inline, by either client, against exact rows."""

    def __init__(self, seed, size=2000, columns=1, dimension=2, method="h2"):
        rng = np.random.default_rng(seed)
        self.points = rng.uniform(size=(size, dimension))
        self.x = rng.standard_normal((size, columns))
        length = 0.2 + 0.1 * (seed % 3)
        self.seed, self.kernel, self.method = seed, f"exponential(length={length})", method
        self._rows = np.linspace(0, size - 1, min(size, 400_000 // size + 10), dtype=int)
        self._exact = np.exp(-cdist(self.points[self._rows], self.points) / length) @ self.x
        np.save(f"points{seed}.npy", self.points)
        np.save(f"x{seed}.npy", self.x)

    def check(self, y):
        assert dense.relative_error(y.reshape(self.x.shape)[self._rows], self._exact) <= 1e-6

    def covariance(self, client):
        return hcov.Covariance(self.points, self.kernel, method=self.method, client=client)

    def in_python(self, client):
        """Like the next, it returns where the operator came from."""
        covariance = self.covariance(client)
        self.check(covariance @ self.x)
        return covariance.report.cache

    def by_command(self, cluster, user, via=None):
        line = (
            f"matvec --points points{self.seed}.npy --kernel {self.kernel} --x x{self.seed}.npy "
            f"--method {self.method}"
        )
        run = cluster.hcov(user, line, f"out-{user}-{self.seed}", via=via)
        self.check(run["y"])
        return run.report["cache"]

    def ask(self, how, cluster, user, via=None):
        if how == "python":
            return self.in_python(cluster.client(user, via))
        return self.by_command(cluster, user, via)


class Plume:
    """A filter on a grid, and a dense one on some of its cells, which include all observed ones."""

    def __init__(self, name, client, side=20, length=0.4):
        self.name, self._rng = name, np.random.default_rng(side)
        grid = hcov.Grid((0, 1, side), (0, 1, side))
        self._cells = self._rng.choice(grid.size, 200, replace=False)
        self._exact = DenseFilter(
            dense.exponential(grid.points[self._cells], length), np.eye(4, 200), NOISE
        )
        process = hcov.Covariance(grid, f"exponential(length={length})", client=client)
        sensors = sparse.csr_array((np.ones(4), (range(4), self._cells[:4])), (4, grid.size))
        hcov.Filter.create(name, process, sensors, noise=NOISE)
        self.steps = 0

    def data(self):
        return 3 * self._rng.standard_normal(4)

    def check_step(self, y, step, mean, variance):
        """The state must be the last one, moved on by exactly this step."""
        self.steps += 1
        self._exact.step(y)
        assert step == self.steps
        assert dense.relative_error(mean[self._cells], self._exact.mean) <= 1e-4
        assert dense.relative_error(variance[self._cells], self._exact.variance) <= 1e-4

    def in_python(self, opened):
        y = self.data()
        state = opened.step(y, variance=True)
        self.check_step(y, state.summary.step, state.mean, state.variance)

    def by_command(self, cluster, user, via=None):
        y = self.data()
        np.save(f"{self.name}.npy", y)
        line = f"filter step {self.name} --obs {self.name}.npy --variance"
        run = cluster.hcov(user, line, self.name, via=via)
        self.check_step(y, run.report["step"], run["mean"], run["variance"])

    def step(self, how, cluster, user, via=None):
        if how == "python":
            self.in_python(hcov.Filter(self.name, client=cluster.client(user, via)))
        else:
            self.by_command(cluster, user, via)


in_both_clients = pytest.mark.parametrize("how", ["python", "command"])


def answered(cluster, rpc):
    """The replicas that answered this RPC, in order."""
    return [call["replica"] for call in cluster.calls(rpc) if call["status"] == "OK"]


def await_store(replica):
    wait_until(lambda: replica.metrics.total("hcov_store_queued_writes") == 0)


def test_30_models_are_built_once_each_and_spread(cluster):
    products = [Product(seed) for seed in range(30)]
    clients = [cluster.client(user) for user in USERS]
    for turn, product in itertools.product(range(4), products):
        user = (turn + product.seed) % 3
        if turn == product.seed % 4:
            source = product.by_command(cluster, USERS[user])
        else:
            source = product.in_python(clients[user])
        assert source == ("memory" if turn else "built")

    homes = {(call["route"], call["replica"]) for call in cluster.calls()}
    assert len(homes) == len(dict(homes)) == 30
    shares = collections.Counter(dict(homes).values())
    for replica in cluster.replicas:
        assert shares[replica] >= 5
        assert replica.metrics.total("hcov_answers_total", cache="built") == shares[replica]
        assert replica.metrics.total("hcov_answers_total", cache="memory") == 3 * shares[replica]


def test_only_a_dead_replicas_models_move_and_they_load_from_the_store(cluster):
    products, client = [Product(seed) for seed in range(9)], cluster.client("ann")
    for product in products:
        product.in_python(client)
    homes = answered(cluster, "Matvec")
    victim = homes[0]
    assert set(homes) != {victim}
    await_store(victim)
    victim.kill()
    # The first round comes before the health check has noticed.
    sources = [product.in_python(client) for product in products]
    assert sources == ["disk" if home is victim else "memory" for home in homes]
    cluster.await_state(victim, "DOWN")
    # A redispatched call may have gone to another replica than the one that now takes over.
    assert "built" not in [product.in_python(client) for product in products]
    assert [product.in_python(client) for product in products] == ["memory"] * 9
    assert len(cluster.calls("Upload")) == 9

    victim.start()
    cluster.await_states("UP", "UP", "UP")
    for product in products:
        product.in_python(client)
    assert answered(cluster, "Matvec")[-9:] == homes


def test_a_replica_is_killed_under_load(cluster, background, lost_calls):
    client = cluster.client("ann")
    plumes = [Plume(f"plume{i}", client, length=0.3 + 0.01 * i) for i in range(6)]
    products = [Product(seed) for seed in range(6)]
    for product in products:
        product.in_python(client)
    filter_homes, product_homes = answered(cluster, "CreateFilter"), answered(cluster, "Matvec")
    victim = max(cluster.replicas, key=lambda r: min(filter_homes.count(r), product_homes.count(r)))
    assert filter_homes.count(victim) >= 2
    assert product_homes.count(victim) >= 2

    # Of each kind, the first that lives on the victim is driven by the command line.
    jobs = []
    for index, plume in enumerate(plumes):
        if index == filter_homes.index(victim):
            jobs.append(partial(plume.by_command, cluster, "ann"))
        else:
            jobs.append(partial(plume.in_python, hcov.Filter(plume.name, client=client)))
    for index, product in enumerate(products):
        if index == product_homes.index(victim):
            jobs.append(partial(product.by_command, cluster, "bob"))
        else:
            jobs.append(partial(product.in_python, cluster.client("cy")))

    done, stop = [0] * len(jobs), threading.Event()

    def repeat(index):
        while not stop.is_set():
            jobs[index]()
            done[index] += 1

    def await_rounds(count):
        goal = np.add(done, count)
        wait_until(lambda: any(w.done() for w in workers) or (done >= goal).all(), 120)

    workers = [background(repeat, index) for index in range(len(jobs))]
    try:
        await_rounds(2)
        wait_until(lambda: victim.calls_in_progress >= 2, 60)
        # Frozen wherever it is, it cannot finish its calls before it dies.
        victim.process.send_signal(signal.SIGSTOP)
        connected = filter_homes.count(victim) + product_homes.count(victim) - 2
        wait_until(lambda: cluster.open_calls(victim) >= connected)
        victim.kill()
        await_rounds(3)
    finally:
        stop.set()
    for worker in workers:
        worker.result(120)

    assert lost_calls
    assert {f.name: f.step for f in client.filters()} == {p.name: p.steps for p in plumes}
    for plume, home in zip(plumes, filter_homes, strict=True):
        steps = [call for call in cluster.calls("StepFilter") if call["filter"] == plume.name]
        assert steps[0]["replica"] is home
        assert (steps[-1]["replica"] is home) == (home is not victim)


@in_both_clients
@pytest.mark.parametrize(("direction", "rpc"), [("up", "Upload"), ("down", "Matvec")])
def test_a_death_in_the_middle_of_a_stream(cluster, background, how, direction, rpc):
    product = Product(0, size=200_000, dimension=1) if direction == "up" else long_reply()
    with Relay(cluster.address, direction, 1_000_000) as relay:
        call = background(product.ask, how, cluster, "ann", relay)
        with relay.held():
            victim = cluster.busy_replica()
            victim.kill()
        call.result(60)
    (successor,) = answered(cluster, rpc)
    assert successor is not victim


def long_reply():
    """Of 24 MB, which is more than the buffers on its way hold."""
    return Product(0, size=300, columns=10_000, method="dense")


@in_both_clients
def test_a_step_whose_reply_is_lost_counts_once(cluster, background, how):
    plume = Plume("plume", cluster.client("ann"), side=1000)
    with Relay(cluster.address, "down", 1_000_000) as relay:
        call = background(plume.step, how, cluster, "ann", relay)
        with relay.held():
            victim = cluster.busy_replica()
            victim.kill()
            assert [found.step for found in cluster.client("ann").filters()] == [1]
        call.result(60)
    (successor,) = answered(cluster, "StepFilter")
    assert successor is not victim
    plume.step(how, cluster, "ann")


def test_a_deletion_that_is_cut_is_not_repeated(cluster, background):
    client = cluster.client("ann")
    Plume("plume", client)
    opened = hcov.Filter("plume", client=client)
    victim = answered(cluster, "ListFilters")[0]
    with open("store/lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        calls = [background(opened.delete), cluster.spawn("ann", "filter delete plume")]
        wait_until(lambda: victim.calls_in_progress == 2)
        victim.kill()
    with pytest.raises(hcov.UnavailableError):
        calls[0].result(60)
    assert "is unavailable" in calls[1].finish(status=1).stderr
    assert not cluster.calls("DeleteFilter")


def test_a_stopping_replica_finishes_its_calls_and_gets_no_more(cluster, background):
    product = long_reply()
    with Relay(cluster.address, "down", 1_000_000) as relay:
        call = background(product.in_python, cluster.client("ann", relay))
        with relay.held():
            leaving = cluster.busy_replica()
            leaving.process.send_signal(signal.SIGTERM)
            cluster.await_state(leaving, "NOLB")
            product.covariance(cluster.client("bob")).prepare()
        call.result(60)
    assert leaving.process.wait(60) == 0
    assert [(call["rpc"], call["status"]) for call in leaving.calls()] == [("Matvec", "OK")]
    assert answered(cluster, "Matvec") == [leaving]


def test_a_replica_that_hangs_loses_its_calls(cluster, background):
    with Relay(cluster.address, "down", 1_000_000) as relay:
        call = background(long_reply().in_python, cluster.client("ann", relay))
        with relay.held():
            frozen = cluster.busy_replica()
            frozen.process.send_signal(signal.SIGSTOP)
        call.result(60)
    (successor,) = answered(cluster, "Matvec")
    assert successor is not frozen


def test_calls_wait_while_no_replica_is_up(cluster, background):
    product = Product(0)
    for replica in cluster.replicas:
        replica.kill()
    calls = [background(product.ask, how, cluster, "ann") for how in ("python", "command")]
    cluster.await_states("DOWN", "DOWN", "DOWN")
    assert cluster.status_page("/ready")[0] == 503
    assert "no replica is up" in cluster.hcov("bob", "cache list --retry 0.5", status=1).stderr
    cluster.replicas[1].start()
    for call in calls:
        call.result(60)
    assert cluster.status_page("/ready")[0] == 200


def test_a_cancelled_call_stops_its_replica(cluster):
    def give_up(stage, _):
        if stage != "uploading":
            raise InterruptedError

    cloud = np.random.default_rng(0).uniform(size=(45_000, 3))
    client = cluster.client("ann", progress=give_up)
    with pytest.raises(InterruptedError):
        hcov.Covariance(cloud, "exponential", tolerance=1e-10, client=client).logdet(noise=1e-3)
    wait_until(lambda: cluster.calls("Solve"))
    assert [call["status"] for call in cluster.calls("Solve")] == ["CANCELLED"]


def test_refusals_reach_the_client(cluster):
    large = Product(0, size=1_000_000)
    with pytest.raises(hcov.ResourceExhaustedError, match="quota of uploads"):
        large.in_python(cluster.client("dee"))
    line = "sample --points points0.npy --kernel exponential"
    assert "quota of uploads" in cluster.hcov("dee", line, "out", status=None).stderr
    assert len(cluster.calls("Upload")) == 2
    with pytest.raises(hcov.UnauthenticatedError):
        large.in_python(cluster.client("eve"))


def test_a_nonlinear_inversion_goes_on_from_its_last_step(cluster):
    case, seen = Mixture(), []

    def jacobian(z):
        seen.append(z)
        if len(seen) == 3:
            cluster.busy_replica().kill()
        return case.jacobian(z)

    prior = case.prior(client=cluster.client("ann"))
    got = case.invert(prior, jacobian=jacobian)
    assert np.array_equal(seen[2], seen[3])
    assert dense.relative_error(got.mean, case.mode().z) <= 1e-4
    with pytest.raises(hcov.InvalidArgumentError, match="jacobian: nan"):
        case.invert(prior, jacobian=lambda _: np.nan * case.h)


def test_calls_without_a_route_stay_with_one_replica(cluster, monkeypatch):
    monkeypatch.setattr(Model, "route", "")
    client = cluster.client("ann")
    for seed in range(4):
        Product(seed).in_python(client)
    entries = json.loads(cluster.hcov("ann", "cache list --json").stdout)
    operators = [entry["id"] for entry in entries if entry["kind"] == "operator"]
    assert len(operators) == 4
    for entry in operators:
        client.pin(entry)
    assert len({call["replica"] for call in cluster.calls()}) == 1


def test_what_one_replica_keeps_the_others_see(cluster):
    one, two, three = (cluster.client("ann", replica) for replica in cluster.replicas)
    product = Product(0)
    product.in_python(one)
    await_store(cluster.replicas[0])
    assert product.in_python(two) == "disk"
    assert len(cluster.calls("Upload")) == 1
    product.in_python(cluster.client("bob", cluster.replicas[2]))
    assert len(cluster.calls("Upload")) == 2

    for model in product, Product(1):
        one.publish("survey", model.covariance(one))
        for client in two, three:
            model.check(hcov.Covariance.published("survey", client=client) @ model.x)
    two.withdraw("survey")
    assert one.models() == three.models() == []


def test_two_replicas_never_both_advance_a_filter(cluster, background):
    clients = [cluster.client("ann", replica) for replica in cluster.replicas]
    plume = Plume("plume", clients[0], side=100)
    opened = [hcov.Filter("plume", client=client) for client in clients]
    start = threading.Barrier(3)

    def race(index, y, number):
        start.wait(60)
        try:
            return opened[index].step(y, number=number, variance=True)
        except hcov.ConflictError:
            return None

    for number in range(1, 21):
        data = [plume.data() for _ in opened]
        calls = [background(race, index, y, number) for index, y in enumerate(data)]
        states = [call.result(60) for call in calls]
        ((y, state),) = [pair for pair in zip(data, states, strict=True) if pair[1]]
        plume.check_step(y, state.summary.step, state.mean, state.variance)

    # The first has just had the filter in memory, at a step that the second then leaves behind.
    for index in 0, 1, 0:
        plume.in_python(hcov.Filter("plume", client=clients[index]))
    with pytest.raises(hcov.ConflictError, match="is at step 23"):
        opened[1].step(plume.data(), number=23)


def slow_fit(client, seed=0):
    points = np.random.default_rng(seed).uniform(size=(3000, 3))
    return hcov.fit(
        hcov.Covariance(points[:, :2], "matern(1.5)", client=client), points[:, 2], noise=0.1
    )


@pytest.mark.filterwarnings("ignore::hcov.ServerWarning")
def test_a_retry_joins_its_work_through_the_proxy(cluster, background):
    with Wire(cluster.address) as wire:
        fitting = background(slow_fit, cluster.client("ann", via=wire))
        wait_until(lambda: any(r.metrics.total("hcov_jobs_running") for r in cluster.replicas))
        wire.cut()
        fitting.result()
    wait_until(lambda: len(cluster.calls("Fit")) == 2)
    assert [(call["status"], "joined" in call) for call in cluster.calls("Fit")] in (
        [("OK", False), ("OK", True)],
        [("OK", True), ("OK", False)],
    )


@pytest.mark.filterwarnings("ignore::hcov.ServerWarning")
def test_any_replica_collects_or_cancels_a_job(cluster):
    ann = cluster.client("ann")
    job = hcov.detach(slow_fit, ann)
    clients = [cluster.client("ann", via=replica) for replica in cluster.replicas]
    assert [client.job(job.name).status.state for client in clients] == 3 * ["running"]
    fitted = job.wait().log_likelihood
    assert [
        client.job(job.name).wait(slow_fit, client).log_likelihood for client in clients
    ] == 3 * [fitted]

    runner, other, _ = clients
    other.job(hcov.detach(slow_fit, runner, 1).name).cancel()
    wait_until(lambda: not runner.calls())
    lost = hcov.detach(slow_fit, runner, 1)  # It would be cached, had the first run on.
    cluster.replicas[0].kill()
    with pytest.raises(hcov.ConflictError, match="cut off"):
        ann.job(lost.name).wait()


def test_the_proxy_counts_calls_that_reach_no_replica(cluster):
    for replica in cluster.replicas:
        replica.kill()
    with pytest.raises(hcov.UnavailableError):
        cluster.client("ann", retry=0).models()
    failed = 'haproxy_frontend_http_responses_total{proxy="hcov",code="5xx"}'
    assert failed in (ROOT / "deploy/prometheus/alerts.yaml").read_text()
    wait_until(lambda: f"{failed} 1" in cluster.status_page("/metrics")[1])
