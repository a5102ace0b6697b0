"""Work that outlives its connection or its client, and the operator's hold on it."""

import json
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hcov
from tests.programs import ROOT, Hcov, wait_until
from tests.service.team import as_user, logged, token_of, write_tokens
from tests.service.wire import Wire

pytestmark = pytest.mark.filterwarnings("ignore::hcov.ServerWarning")

USERS = {"ann": "user", "bob": "user calls=1 results=64KiB", "root": "admin"}
KRIGE = "krige --sites wells.csv:x,y --obs wells.csv:head --grid 0:9:9,0:7:7 --kernel exponential"


@pytest.fixture
def pool():
    with ThreadPoolExecutor() as threads:
        yield threads


def connect(server, user=None, **options):
    return hcov.Client(server.address, token=user and token_of(user), progress=False, **options)


def fit(client, size=2500, shift=0):
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(size, 2))
    values = shift + np.sin(9 * points[:, 0]) + 0.1 * rng.normal(size=size)
    return hcov.fit(hcov.Covariance(points, "exponential", client=client), values, noise=0.01)


def for_minutes(client):
    points = np.random.default_rng(0).uniform(size=(300_000, 3))
    hcov.Covariance(points, "exponential(length=0.1)", tolerance=1e-10, client=client).logdet(
        noise=1
    )


def draws(client, count):
    grid = hcov.Grid((0, 1, 100), (0, 1, 100))
    return hcov.Covariance(grid, "exponential(length=0.02)", client=client).sample(count, seed=1)


def is_at_work(client):
    return any(call.rpc == "Solve" and call.stage for call in client.calls())


def write_wells(seed=0):
    table = np.random.default_rng(seed).uniform(size=(30, 3))
    np.savetxt("wells.csv", table, delimiter=",", header="x,y,head", comments="")


@pytest.mark.parametrize("server_notices", [True, False])
def test_a_fit_that_is_cut_five_times_is_done_once(hcovd, pool, server_notices):
    server = hcovd()
    with Wire(server.address) as wire, connect(wire) as client:
        whole = fit(client, shift=1)
        once = server.cpu_seconds
        cut = pool.submit(fit, client)
        for share in (0.1, 0.25, 0.4, 0.55, 0.7):
            wait_until(lambda share=share: server.cpu_seconds > (1 + share) * once)
            wire.cut(client_side_only=not server_notices)
        assert cut.result().log_likelihood == pytest.approx(whole.log_likelihood)
    print(f"{server.cpu_seconds / once - 1:.2f} times the CPU")
    wait_until(lambda: sum(call["status"] == "OK" for call in logged(server, "Fit")) == 3)
    worked = [call["status"] for call in logged(server, "Fit") if "joined" not in call]
    assert worked == ["OK", "OK"]


def test_the_command_line_joins_too_within_a_quota_of_one_call(hcovd):
    server = hcovd(write_tokens(USERS))
    np.save("data.npy", np.random.default_rng(0).uniform(size=(3000, 3)))
    with Wire(server.address) as wire, connect(server, "root") as root:
        line = "fit --points data.npy:1,2 --obs data.npy:3 --kernel matern(1.5)"
        command = Hcov(f"{line} --server {wire.address}", env=as_user("bob"))
        for _ in range(5):
            wait_until(lambda: any(call.rpc == "Fit" and call.peer for call in root.calls()))
            peers = {call.peer for call in root.calls()}
            wire.cut()
            wait_until(lambda peers=peers: not peers & {call.peer for call in root.calls()})
        command.finish()
    wait_until(lambda: any("cache" in call for call in logged(server, "Fit")))
    assert all(call["status"] != "CANCELLED" or "joined" in call for call in logged(server, "Fit"))


def test_results_that_are_cut_on_their_way_are_sent_again(hcovd, pool):
    server = hcovd()
    with Wire(server.address, rate=60e6) as wire, connect(wire) as client:
        cut = pool.submit(draws, client, 1000)
        wait_until(lambda: wire.received > 5e6)
        wire.cut()
        np.testing.assert_array_equal(cut.result(), draws(connect(server), 1000))
    wait_until(lambda: len(logged(server, "Sample")) == 3)
    assert sum("joined" in call for call in logged(server, "Sample")) == 1


def test_work_ends_when_its_client_stays_away(hcovd, pool):
    server = hcovd("--linger 1.5")
    with Wire(server.address) as wire, connect(server) as watcher:
        lost = pool.submit(for_minutes, connect(wire, retry=0))
        wait_until(lambda: is_at_work(watcher))
        wire.cut()
        assert isinstance(lost.exception(), hcov.UnavailableError)
        wait_until(lambda: not watcher.calls())
    assert [call["status"] for call in logged(server, "Solve")] == ["CANCELLED"]


def test_a_finished_fit_is_cached_with_its_warnings(hcovd):
    with connect(hcovd()) as client:
        first, again, other = fit(client, 200), fit(client, 200), fit(client, 200, shift=1)
    assert [result.report.cache for result in (first, again, other)] == ["built", "memory", "built"]
    assert (again.parameters, again.report.warnings) == (first.parameters, first.report.warnings)


def test_a_fit_follows_a_published_model_that_changes(hcovd):
    rng, kernels = np.random.default_rng(0), ["exponential", "gaussian"]
    points, values = rng.uniform(size=(2, 40))
    with connect(hcovd()) as client:
        for kernel in kernels:
            client.publish("m", hcov.Covariance(points, kernel))
            fitted = hcov.fit(hcov.Covariance.published("m", client=client), values, noise=0.1)
            assert str(fitted.kernel).startswith(kernel)


@pytest.mark.parametrize("store", ["", "--store store"])
def test_a_detached_command_writes_the_same_files(hcovd, monkeypatch, store):
    server = hcovd(store)
    write_wells()
    line = f"{KRIGE} --variance --format asc"
    server.hcov(line, "direct")
    name = server.hcov(f"{line} --detach", "later").stdout.strip()
    assert not Path("later").exists()
    Path("elsewhere").mkdir()
    with monkeypatch.context() as moved:
        moved.chdir("elsewhere")
        server.hcov(f"job wait {name}", out=None)
    if store:
        server.restart(how=signal.SIGKILL)
    server.hcov(f"job wait {name}", "again")
    for folder in ("later", "again"):
        for file in ("mean.asc", "variance.asc"):
            assert Path(folder, file).read_text() == Path("direct", file).read_text()

    mean = server.hcov(KRIGE)["mean"]
    write_wells(seed=1)
    assert "other inputs" in server.hcov(f"job wait {name}", status=2).stderr
    Path("wells.csv").unlink()
    assert "--raw" in server.hcov(f"job wait {name}", status=2).stderr
    np.testing.assert_allclose(server.hcov(f"job wait {name} --raw", "raw")["mean"], mean)
    assert "drift_names" in json.loads(Path("raw/summary.json").read_text())[0]["summary"]
    with connect(server) as client:
        np.testing.assert_allclose(client.job(name).wait().arrays["mean"], mean.ravel())
    (job,) = json.loads(server.hcov("job list --json", out=None).stdout)
    assert (job["name"], job["state"], job["durable"]) == (name, "done", bool(store))
    server.hcov(f"job cancel {name}", out=None)
    assert "no such job" in server.hcov(f"job wait {name}", status=2).stderr


def test_every_kind_of_call_can_be_detached(hcovd):
    rng, grid = np.random.default_rng(0), hcov.Grid((0, 1, 60), (0, 1, 50))
    h, y, sites = (
        rng.uniform(size=(6, 3000)) / 3000,
        1 + rng.uniform(size=6),
        rng.uniform(size=(6, 2)),
    )
    with connect(hcovd()) as client:
        q, survey = hcov.Covariance(grid, "exponential", client=client), hcov.Survey(h, noise=0.1)
        for call, result in [
            (lambda: q @ h.T, lambda x: x),
            (lambda: q.solve(h[0], noise=1), lambda x: x),
            (lambda: q.sample(2, seed=0), lambda x: x),
            (lambda: q.eigenmodes(3), lambda x: x.modes),
            (lambda: hcov.invert(q, survey, y, aggregates=h), lambda x: x.aggregates.mean),
            (lambda: hcov.invert(q, survey, y, transform="log"), lambda x: x.median),
            (lambda: hcov.krige(q, sites, y, variance=True), lambda x: x.variance),
            (lambda: hcov.score_surveys(q, [survey]), lambda x: x),
            (lambda: hcov.run_filter(q, h, [y, y], noise=0.1, smooth=True), lambda x: x.means),
            (lambda: fit(client, 100), lambda x: x.log_likelihood),
        ]:
            job = hcov.detach(call)
            np.testing.assert_allclose(result(job.wait()), result(call()), rtol=1e-4)
            np.testing.assert_array_equal(
                result(client.job(job.name).wait(call)), result(job.wait())
            )
            assert client.job(job.name).wait().arrays
        with pytest.raises(hcov.InvalidArgumentError, match="model that its client has"):
            hcov.detach(hcov.invert_nonlinear, q, lambda s: h @ s, y, noise=0.1)
        with pytest.raises(hcov.InvalidArgumentError, match="compute nothing"):
            hcov.detach(client.models)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_job_that_a_restart_cut_off_says_so(hcovd, how):
    server = hcovd("--store store --grace 0")
    with connect(server) as client:
        job = hcov.detach(for_minutes, client)
        assert job.status.state == "running"
        server.restart(how=how)
        assert job.status.state == "cut-off"
        with pytest.raises(hcov.ConflictError, match="submit it again"):
            job.wait()


@pytest.mark.parametrize("store", ["", "--store store"])
def test_jobs_are_their_owners_and_count_against_the_quota(hcovd, store):
    server = hcovd(f"{write_tokens(USERS)} {store}")
    ann, bob, root = (connect(server, user) for user in USERS)
    with pytest.raises(hcov.ResourceExhaustedError, match="the quota is 64"):
        hcov.detach(draws, bob, 1).wait()
    job = hcov.detach(for_minutes, ann)
    for stranger in (bob, root):
        with pytest.raises(hcov.NotFoundError):
            stranger.job(job.name).wait()
    with pytest.raises(hcov.PermissionDeniedError):
        bob.job(job.name).cancel(owner="ann")
    with pytest.raises(hcov.PermissionDeniedError):
        bob.jobs(all_users=True)
    assert root.jobs(all_users=True)[-1].owner == "ann"
    root.job(job.name).cancel(owner="ann")
    wait_until(lambda: not root.calls())
    assert ann.jobs() == []


def test_the_operator_sees_and_stops_any_call(hcovd, pool):
    server = hcovd(f"{write_tokens(USERS)} --max-calls 1")
    ann, bob, root = (connect(server, user) for user in USERS)
    running = pool.submit(for_minutes, ann)
    wait_until(lambda: is_at_work(root))
    (call,) = json.loads(server.hcov("call list --json", out=None, env=as_user("root")).stdout)
    assert (call["user"], call["rpc"]) == ("ann", "Solve")
    assert call["bytes"] > 300_000 * 3 * 8
    assert call["seconds"] > 0
    assert bob.calls() == []
    with pytest.raises(hcov.NotFoundError):
        bob.cancel(call["id"])
    server.hcov(f"call cancel {call['id']}", out=None, env=as_user("root"))
    with pytest.raises(hcov.ConflictError, match="root cancelled the call"):
        running.result()
    assert [call["status"] for call in logged(server, "Solve")] == ["CANCELLED"]


@pytest.mark.parametrize("ending", ["cancel", "revoke"])
def test_a_reply_that_nobody_reads_can_be_ended(hcovd, pool, ending):
    server = hcovd(write_tokens(USERS))
    with Wire(server.address, rate=60e6) as wire, connect(server, "root") as root:
        reading = pool.submit(draws, connect(wire, "ann"), 1000)
        wait_until(lambda: wire.received > 1e6)
        wire.flowing.clear()
        if ending == "cancel":
            root.cancel(*root.calls())
        else:
            write_tokens({"root": "admin"})
            server.process.send_signal(signal.SIGHUP)
        wait_until(lambda: not root.calls())
        wire.flowing.set()
        expected = hcov.ConflictError if ending == "cancel" else hcov.UnauthenticatedError
        assert isinstance(reading.exception(), expected)


def test_closing_a_client_stops_its_work(hcovd, pool):
    server = hcovd()
    with connect(server) as watcher:
        with connect(server) as client:
            running = pool.submit(for_minutes, client)
            wait_until(lambda: is_at_work(watcher))
        assert isinstance(running.exception(), hcov.Error)
        wait_until(lambda: not watcher.calls())


def test_an_admin_lists_and_deletes_anyones_filters(hcovd):
    server = hcovd(f"{write_tokens(USERS)} --store store")
    np.save("h.npy", [[1.0, 0]])
    for user in USERS:
        line = "filter create f --grid 0:1:2 --kernel exponential --operator h.npy --noise 1"
        server.hcov(line, out=None, env=as_user(user))
    for line in ("filter list --all-users", "filter delete f --owner bob"):
        assert "only an admin" in server.hcov(line, None, 1, as_user("ann")).stderr
    server.hcov("filter delete f --owner bob", out=None, env=as_user("root"))
    listed = server.hcov("filter list --all-users --json", out=None, env=as_user("root"))
    assert [item["owner"] for item in json.loads(listed.stdout)] == ["ann", "root"]
    with connect(server, "root") as root:
        root.delete_filter("f", owner="ann")
        assert [item.owner for item in root.filters(all_users=True)] == ["root"]


def test_stored_jobs_of_version_1_open(hcovd):
    shutil.copytree(ROOT / "tests/data/jobs-v1", "store")
    with connect(hcovd("--store store")) as client:
        done, failed, cut_off = client.jobs()
        assert [job.state for job in (done, failed, cut_off)] == ["done", "failed", "cut-off"]
        assert "cancelled" in failed.error
        points = np.array([[0.0], [1], [3]])
        product = client.job(done.name).wait().arrays["y"]
        np.testing.assert_allclose(product, np.exp(-cdist(points, points)) @ [1, 2, 3])
