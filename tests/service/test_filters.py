"""Filters that live on the server: numbering, owners, durability, races and damage."""

import json
import os
import resource
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from tests.cli import dense
from tests.cli.dense_kalman import DenseFilter
from tests.programs import ROOT, wait_until
from tests.promise.dense_smoother import DenseSmoother
from tests.service.team import Metrics, as_user, listed, logged, write_tokens
from tests.service.test_store import (
    STORE,
    flip_a_byte,
    make_store_read_only,
    refusal,
    stored,
    truncate,
)

ALGORITHMS = ["random-walk", "reduced-basis", "cross-covariance"]
with_and_without_a_store = pytest.mark.parametrize("store", ["", STORE], ids=["memory", "store"])


class Site:
    """A filter's inputs, in files."""

    def __init__(self, name="site", algorithm="random-walk", size=300, sensors=12):
        self.name, self.algorithm = name, algorithm
        index = np.arange(size)
        points = np.column_stack([index / size, index * 7 % size / size])
        self.q = dense.exponential(points, 0.5, 2)
        self.h = np.exp(-(((index - size * np.linspace(0.05, 0.95, sensors)[:, None]) / 4) ** 2))
        self.f = None
        np.save("points.npy", points)
        np.save("h.npy", self.h)
        self.model = "--points points.npy --kernel exponential(length=0.5,variance=2)"
        self.setup = (
            f"--operator h.npy --noise 0.1 --prior-mean 1 --initial-scale 2 --algorithm {algorithm}"
        )
        if algorithm != "random-walk":
            self.f = 0.998 * np.eye(size) + 0.001 * np.eye(size, k=1)
            np.save("f.npy", self.f)
            self.setup += " --transition f.npy"

    def create(self, model=None):
        return f"filter create {self.name} {model or self.model} {self.setup}"

    def data(self, step, shift=0):
        """Every third step lacks an observation."""
        y = 3 * np.sin(np.arange(len(self.h)) + 0.3 * step) + shift
        if step % 3 == 0 and self.algorithm == "random-walk":
            y[step % len(y)] = np.nan
        return y

    def step(self, first, count=1, shift=0):
        file = f"y{first}-{count}-{shift}.npy"
        np.save(file, [self.data(step, shift) for step in range(first, first + count)])
        return f"filter step {self.name} --step {first} --series {file}"

    def start(self, server, steps=0, env=None, model=None):
        run(server, self.create(model), env)
        if steps:
            run(server, self.step(1, steps), env)

    def check(self, server, shifts, env=None):
        """The filter has taken exactly one step with each of these shifts."""
        exact = DenseFilter(self.q, self.h, 0.1, 1, 2, self.f)
        exact.run(self.data(step, shift) for step, shift in enumerate(shifts, 1))
        variance = "" if self.algorithm == "cross-covariance" else "--variance"
        result = server.hcov(f"filter read {self.name} {variance}", env=env)
        assert result.report["step"] == len(shifts)
        if self.algorithm == "random-walk":
            exact.check(result)
            return result
        assert dense.relative_error(result["mean"], exact.mean) <= 0.02
        assert not variance or dense.relative_error(result["variance"], exact.variance) <= 0.05
        return result


def run(server, line, env=None):
    return server.hcov(line, out=None, env=env)


def filters(server, env=None):
    return {
        item["name"]: item for item in json.loads(run(server, "filter list --json", env).stdout)
    }


def refused(server, line, status, env=None):
    """The message of a command whose last RPC must end with this status."""
    message = refusal(server, line, env)
    assert json.loads(server.log.split("\n")[-2])["status"] == status, message
    return message


def forget_all_that_is_derived(server):
    server.kill()
    shutil.rmtree("store/cache")
    server.start()


@with_and_without_a_store
def test_a_retry_is_applied_once_and_a_gap_is_refused(hcovd, store):
    site, server = Site(), hcovd(store)
    site.start(server)
    first = server.hcov(site.step(1, 3))["mean"]
    np.testing.assert_allclose(server.hcov(site.step(1, 3))["mean"], first, atol=1e-9)
    for line in [site.step(5), site.step(3), site.step(1, 2), site.step(1, 3, shift=1)]:
        assert "must be 4" in refused(server, line, "ABORTED")
    refused(server, f"{site.step(1, 3)} --noise 0.2", "ABORTED")
    run(server, site.step(4))
    refused(server, site.step(1, 3), "ABORTED")

    run(server, site.create())
    refused(server, f"{site.create()} --tol 1e-5", "ABORTED")
    site.check(server, [0] * 4)
    summary = filters(server)["site"]
    assert (summary["step"], summary["unknowns"], summary["observations"]) == (4, 300, 12)
    assert summary["durable"] == bool(store)
    assert summary["bytes"] > site.h.nbytes

    run(server, "filter delete site")
    refused(server, "filter delete site", "NOT_FOUND")
    assert not filters(server)
    assert not store or not stored("", "held") + stored("", "records") + stored("state/")


@with_and_without_a_store
def test_a_rejected_step_changes_nothing(hcovd, store):
    site, server = Site(), hcovd(store)
    site.start(server, 2)
    before = site.check(server, [0, 0])["mean"]
    np.save("infinite.npy", [site.data(4), np.full(12, np.inf)])
    np.save("narrow.npy", np.ones((2, 11)))
    np.save("bad-h.npy", np.full((12, 300), np.nan))
    for series in ["infinite.npy", "narrow.npy"]:
        refusal(server, f"filter step site --step 3 --series {series}")
    for change in ["--noise -1", "--operator bad-h.npy"]:
        refusal(server, f"{site.step(3)} {change}")
    np.testing.assert_array_equal(site.check(server, [0, 0])["mean"], before)
    run(server, site.step(3))
    site.check(server, [0] * 3)


def test_a_cancelled_step_changes_nothing(hcovd):
    site, server = Site(sensors=150), hcovd(f"{STORE} --metrics 0")
    metrics = Metrics(server)
    site.start(server, 1)
    client = server.spawn(site.step(2, 30_000), out=None)
    wait_until(lambda: metrics.total("hcov_jobs_running") == 1)
    client.process.send_signal(signal.SIGKILL)
    client.finish(None)
    wait_until(lambda: len(logged(server, "StepFilter")) == 2)
    assert logged(server, "StepFilter")[1]["status"] == "CANCELLED"
    site.check(server, [0])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_steps_survive_sigkill_and_the_loss_of_all_that_is_derived(hcovd, algorithm):
    site, server = Site(algorithm=algorithm), hcovd(STORE)
    site.start(server, 3, model=f"{site.model} --method h2")
    arrays = {file: file.stat().st_mtime_ns for file in stored("array/", "held")}
    forget_all_that_is_derived(server)
    run(server, site.step(1, 3))
    run(server, site.step(4))
    while entries := listed(server):
        run(server, f"cache evict --entry {entries[0]['id']}")
    run(server, site.step(5))
    forget_all_that_is_derived(server)
    site.check(server, [0] * 5)
    assert {file: file.stat().st_mtime_ns for file in stored("array/", "held")} == arrays
    assert len(stored("state/", "held")) == 1


@with_and_without_a_store
def test_a_filter_is_its_owners_alone(hcovd, store):
    ann, bob, root = as_user("ann"), as_user("bob"), as_user("root")
    users = write_tokens({"ann": "user", "bob": "user", "root": "admin"})
    site, server = Site(), hcovd(f"{store} {users}")
    site.start(server, 2, ann)
    for other in [bob, root]:
        assert not filters(server, other)
        for line in [site.step(3), "filter read site --out out", "filter delete site"]:
            refused(server, line, "NOT_FOUND", other)
    site.start(server, 1, bob)
    site.check(server, [0], bob)
    run(server, "filter delete site", bob)
    site.check(server, [0, 0], ann)


@with_and_without_a_store
def test_a_published_model_is_copied(hcovd, store):
    ann, bob = as_user("ann"), as_user("bob")
    site, server = Site(), hcovd(f"{store} {write_tokens({'ann': 'user', 'bob': 'user'})}")
    run(server, f"cache publish --name site {site.model}", ann)
    site.start(server, 2, bob, "--model site")
    assert [model["owner"] for model in listed(server, "models", bob)] == ["ann"]
    assert not filters(server, ann)
    run(server, "cache publish --name site --grid 0:1:5 --kernel nugget", ann)
    run(server, site.step(3), bob)
    run(server, "cache unpublish --name site", ann)
    if store:
        forget_all_that_is_derived(server)
    assert not listed(server, "models", bob)
    site.check(server, [0] * 3, bob)


@with_and_without_a_store
def test_the_quota_counts_arrays_and_states(hcovd, store):
    ann, bob = as_user("ann"), as_user("bob")
    site, other = Site(), Site("other")
    server = hcovd(f"{store} {write_tokens({'ann': 'user', 'bob': 'user'})}")
    site.start(server, env=bob)
    size = filters(server, bob)["site"]["bytes"]
    server.restart(f"{store} {write_tokens({'ann': f'user filters={size + 1000}'})}")
    site.start(server, env=ann)
    assert "quota" in refused(server, other.create(), "RESOURCE_EXHAUSTED", ann)
    # Sensors that have moved make the state grow.
    np.save("moved.npy", np.roll(site.h, 9, axis=1))
    refused(server, f"{site.step(1)} --operator moved.npy", "RESOURCE_EXHAUSTED", ann)
    assert filters(server, ann)["site"]["step"] == 0
    run(server, "filter delete site", ann)
    other.start(server, env=ann)


def test_without_a_store_filters_count_against_memory(hcovd):
    site, server = Site(size=2000, sensors=100), hcovd("--memory 64MiB")
    site.model = "--grid 0:1:2000 --kernel exponential(length=0.5)"
    # Each has an H of 1.6 MB, and together they may take 16 MiB.
    for site.name in "abcdefghijk":
        client = server.spawn(site.create(), out=None)
        message = client.finish(None).stderr
        if client.process.returncode != 0:
            break
    assert "without a store the limit is 16" in message
    assert 9 <= len(filters(server)) <= 10
    run(server, "filter delete a")
    site.start(server)


@pytest.mark.parametrize("disk", ["full", "read-only"])
def test_a_disk_that_takes_no_writes_fails_the_step(hcovd, monkeypatch, disk):
    site, server = Site(sensors=100), hcovd(STORE)
    site.start(server, 3)
    server.stop()
    if disk == "read-only":
        make_store_read_only(monkeypatch)
    server = hcovd(STORE)
    if disk == "full":
        # The log is shorter than this, and a state with missing observations is longer.
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (16_000, 16_000))
    assert f"the server's store is {disk}" in refusal(server, site.step(4))
    site.check(server, [0] * 3)
    assert not list(Path("store/tmp").iterdir())


@pytest.mark.parametrize("damage", [truncate, flip_a_byte, Path.unlink])
@pytest.mark.parametrize("key", ["state/", "array/"])
def test_damage_is_never_taken_for_an_answer(hcovd, key, damage):
    site, server = Site(), hcovd(STORE)
    site.start(server, 2)
    file = stored(key, "held")[0]
    backup = file.read_bytes()
    damage(file)
    forget_all_that_is_derived(server)
    for line in [site.step(3), "filter read site --out out"]:
        assert "the store has lost its" in refused(server, line, "DATA_LOSS")
    assert filters(server)["site"]["step"] == 2
    file.write_bytes(backup)
    site.check(server, [0, 0])


def test_its_owner_can_delete_a_damaged_filter(hcovd):
    ann = as_user("ann")
    site, other, server = Site(), Site("other"), hcovd(f"{STORE} {write_tokens({'ann': 'user'})}")
    site.start(server, 2, ann)
    other.start(server, 1, ann)
    flip_a_byte(*stored("filter\nann\nsite", "records"))
    for line in [site.create(), site.step(3)]:
        assert "is damaged" in refused(server, line, "DATA_LOSS", ann)
    assert list(filters(server, ann)) == ["other"]
    run(server, "filter delete site", ann)
    other.check(server, [0], ann)
    site.start(server, 1, ann)


@pytest.mark.parametrize("shared", [False, True], ids=["one server", "two servers"])
def test_of_racing_steps_exactly_one_is_taken(hcovd, shared):
    site = Site(sensors=60)
    servers = [hcovd(STORE), hcovd(STORE)] if shared else [hcovd()] * 2
    for client in [server.spawn(site.create(), out=None) for server in servers]:
        client.finish()
    shifts = []
    for _ in range(4):
        # Each body goes to both servers, and is long enough for the calls to overlap.
        lines = [site.step(len(shifts) + 1, 60, shift) for shift in (0, 1)]
        clients = [server.spawn(line, out=None) for line in lines for server in servers]
        for client in clients:
            client.finish(None)
        statuses = [client.process.returncode for client in clients]
        assert statuses in ([0, 0, 2, 2], [2, 2, 0, 0])
        shifts += [statuses.index(0) // 2] * 60
    for server in servers:
        site.check(server, shifts)


def test_a_slow_step_does_not_land_on_a_later_filter_of_the_same_name(hcovd):
    site, slow, quick = Site(sensors=100), hcovd(f"{STORE} --metrics 0"), hcovd(STORE)
    metrics = Metrics(slow)
    site.start(quick, 1)
    client = slow.spawn(site.step(2, 1500), out=None)
    wait_until(lambda: metrics.total("hcov_cache_entries") > 2)
    slow.process.send_signal(signal.SIGSTOP)
    assert not logged(slow, "StepFilter"), "the step must still be running"
    run(quick, "filter delete site")
    later = Site(sensors=12)
    later.start(quick, 1)
    slow.process.send_signal(signal.SIGCONT)
    assert "one per row of the operator, 12" in client.finish(2).stderr
    later.check(slow, [0])


def test_sigkill_while_stepping(hcovd):
    """scripts/test-crashes runs more rounds of this."""
    rounds = int(os.environ.get("CRASH_ROUNDS", "6"))
    rng = np.random.default_rng()
    site, server = Site(size=100, sensors=40), hcovd(STORE)
    site.start(server)
    start = time.monotonic()
    run(server, site.step(1))
    span = 1.3 * (time.monotonic() - start)

    unanswered = taken_anyway = 0
    for step in range(2, rounds + 2):
        client = server.spawn(f"{site.step(step)} --retry 0", out=None)
        time.sleep(rng.uniform(0.3, 1) * span)
        server.kill()
        client.finish(None)
        acknowledged = client.process.returncode == 0
        server.start()
        reached = filters(server)["site"]["step"]
        assert reached == step or (reached == step - 1 and not acknowledged)
        unanswered += not acknowledged
        taken_anyway += not acknowledged and reached == step
        run(server, site.step(step))
        site.check(server, [0] * step)
    assert len(stored("state/", "held")) == 1
    assert "damaged" not in server.log
    print(f"{rounds} kills: {unanswered} steps unanswered, of which {taken_anyway} had been taken")


class StoredSite(Site):
    """With the very bits that were stored: NumPy's exp and sin differ between processors."""

    def __init__(self, algorithm):
        super().__init__(algorithm, algorithm, size=24, sensors=4)
        with np.load(ROOT / "tests/data/filters-v1-inputs.npz") as inputs:
            self.h, self.series = inputs["h"], inputs["series"]
        np.save("h.npy", self.h)

    def data(self, step, shift=0):
        y = super().data(step, shift)
        if step > len(self.series):
            return y
        return np.where(np.isnan(y), y, self.series[step - 1] + shift)


class ScaledSite(StoredSite):
    """A third of the unknowns are small, and the tolerance is given."""

    def __init__(self, algorithm):
        super().__init__(algorithm)
        scale = np.where(np.arange(24) % 3 == 0, 1 / 64, 1)
        np.save("scale.npy", scale)
        self.q = scale[:, None] * self.q * scale
        self.model += " --scale scale.npy --tol 1e-5"


@pytest.mark.parametrize(
    ("version", "kind", "algorithm"),
    [(1, StoredSite, name) for name in ALGORITHMS]
    + [(2, ScaledSite, name) for name in ALGORITHMS[:2]],
)
def test_advances_a_stored_filter(hcovd, version, kind, algorithm):
    """Each has taken 3 steps. Every release must open these files, so never make them again."""
    shutil.copytree(ROOT / f"tests/data/filters-v{version}", "store")
    site, server = kind(algorithm), hcovd(STORE)
    assert filters(server)[algorithm]["step"] == 3
    run(server, site.create())
    run(server, site.step(1, 3))
    site.check(server, [0] * 3)
    run(server, site.step(4, 2))
    site.check(server, [0] * 5)
    assert "store: " not in server.log


TIMED = (
    "--grid 0:6:6,0:1:1 --kernel exponential(length=2) --operator h.npy --noise 0.125 "
    "--forcing 0.25"
)
TIMED_SETUPS = {
    "even": "--start 2024-01-01",
    "walk": "--start 2024-01-01 --initial-kernel exponential(length=4)",
    "transition": "--start 2024-01-01 --initial-kernel exponential(length=4) --transition f.npy",
}


def write_timed_inputs():
    h, f = np.eye(6)[[0, 2, 5]], 0.75 * np.eye(6) + 0.125 * np.eye(6, k=1)
    series = np.arange(12.0).reshape(4, 3) % 5
    for name, values in {"h": h, "f": f, "early": series[:3], "late": series[3]}.items():
        np.save(f"{name}.npy", values)
    Path("dates.csv").write_text("date\n2024-01-03\n2024-01-04\n2024-01-08\n")
    return h, f, series


@pytest.mark.parametrize("name", TIMED_SETUPS)
def test_advances_a_stored_filter_with_dates(hcovd, name):
    """Each has taken 3 steps. Every release must open these files, so never make them again."""
    shutil.copytree(ROOT / "tests/data/filters-v3", "store")
    server, (h, f, series) = hcovd(STORE), write_timed_inputs()
    q = dense.exponential(np.arange(6.0)[:, None], 2, 1)
    transitions = [f] * 4 if name == "transition" else None
    exact = DenseSmoother(
        q, h, 0.125, [2, 3, 7, 9], np.sqrt(q) * (name != "even"), transitions, 0.25
    )
    exact.run(series)
    run(server, f"filter create {name} {TIMED} {TIMED_SETUPS[name]}")
    again = server.hcov(
        f"filter step {name} --step 1 --series early.npy --times dates.csv --innovations"
    )
    np.testing.assert_allclose(again["innovations"], exact.innovations[:3], atol=1e-9)
    last = server.hcov(f"filter step {name} --step 4 --obs late.npy --time 2024-01-10 --variance")
    np.testing.assert_allclose(last["mean"], exact.filtered[-1][0], atol=1e-9)
    np.testing.assert_allclose(last["variance"], np.diag(exact.filtered[-1][1]), atol=1e-9)
    assert "store: " not in server.log
