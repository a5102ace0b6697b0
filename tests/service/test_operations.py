"""Settings, logs, metrics, deadlines, stopping and restarting."""

import select
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from tests.cli import dense
from tests.programs import BIN, environment, wait_until
from tests.service.team import Metrics, Problem, logged


def start_call(server, line):
    """Returns once the server, which has just started with --metrics, is computing."""
    metrics = Metrics(server)
    call = server.spawn(line)
    wait_until(lambda: logged(server, "Upload") and metrics.total("hcov_calls_in_progress") == 1)
    return call


@pytest.fixture
def slow():
    return Problem(20000, dimension=3)


@pytest.fixture
def endless():
    return Problem(200000, dimension=3).matvec + " --tol 1e-9"


def test_each_request_is_logged_and_counted(hcovd):
    server = hcovd("--metrics 0 --store store")
    metrics = Metrics(server)
    problem = Problem()
    report = server.hcov(problem.matvec).report
    server.hcov(problem.matvec)
    server.hcov(problem.matvec.replace("exponential", "exponentail"), status=2)

    built, warm, failed = logged(server, "Matvec")
    assert (built["status"], built["user"], built["method"]) == ("OK", "anonymous", "h2")
    assert (built["cache"], warm["cache"]) == ("built", "memory")
    assert built["bytes"] == report["bytes"]
    assert built["seconds"] >= 0.99 * report["seconds"]["build"]
    assert "127.0.0.1" in built["peer"]
    assert datetime.fromisoformat(built["time"]) <= datetime.fromisoformat(failed["time"])
    assert failed["status"] == "INVALID_ARGUMENT"
    assert "exponentail" in failed["error"]

    assert metrics.total("hcov_requests_total", rpc="Matvec", status="OK") == 2
    assert metrics.total("hcov_requests_total", rpc="Matvec", status="INVALID_ARGUMENT") == 1
    assert metrics.total("hcov_request_seconds_count", rpc="Matvec") == 3
    assert metrics.total("hcov_answers_total", cache="built") == 1
    assert metrics.total("hcov_answers_total", cache="memory") == 1
    assert metrics.total("hcov_calls_in_progress") == 0
    assert metrics.total("hcov_resident_bytes") > report["bytes"]


@pytest.mark.parametrize(
    ("flags", "env", "winner"),
    [
        ("--config hcovd.toml", {}, "from-file"),
        ("", {"HCOVD_CONFIG": "hcovd.toml"}, "from-file"),
        ("--config hcovd.toml", {"HCOVD_STORE": "from-variable"}, "from-variable"),
        ("--config hcovd.toml --store from-flag", {"HCOVD_STORE": "from-variable"}, "from-flag"),
    ],
)
def test_a_flag_beats_a_variable_which_beats_the_file(hcovd, flags, env, winner):
    Path("hcovd.toml").write_text('store = "from-file"\nmemory = "200MiB"\n')
    server = hcovd(flags, env)
    assert [path.name for path in Path().glob("from-*")] == [winner]
    too_large = "solve --grid 0:1:100,0:1:100 --kernel exponential --method dense --logdet"
    assert "MiB" in server.hcov(too_large, status=1).stderr


@pytest.mark.parametrize(
    ("config", "env", "message"),
    [('memroy = "1GiB"', {}, "memroy"), ("", {"HCOVD_MEMORY": "plenty"}, "plenty")],
)
def test_a_bad_setting_stops_the_server_from_starting(config, env, message):
    Path("hcovd.toml").write_text(config)
    command = [BIN / "hcovd", "--listen", "127.0.0.1:0", "--config", "hcovd.toml"]
    done = subprocess.run(
        command, env=environment(env), capture_output=True, text=True, timeout=20, check=False
    )
    assert done.returncode == 2
    assert message in done.stderr


def test_sigterm_lets_a_running_call_finish(hcovd, slow):
    server = hcovd("--metrics 0")
    call = start_call(server, f"{slow.matvec} --retry 0")
    assert server.stop() == 0
    slow.check(call.finish())
    assert server.log.index("stopping") < server.log.index('"Matvec"')


def test_sigterm_cancels_a_call_that_outlasts_the_grace(hcovd, endless):
    server = hcovd("--metrics 0 --grace 0.1")
    call = start_call(server, f"{endless} --retry 0")
    assert server.stop() == 0
    assert "is unavailable" in call.finish(status=1).stderr


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_call_outlives_a_restart(hcovd, slow, how):
    server = hcovd("--metrics 0 --grace 0")
    call = start_call(server, slow.matvec)
    server.restart(how=how)
    assert slow.check(call.finish()) == "built"
    assert [record["status"] for record in logged(server, "Upload")] == ["OK", "OK"]


def relay(listener, address, limit):
    """Joins one client to the server, and cuts it off after `limit` bytes of replies."""
    host, port = address.split(":")
    passed = 0
    with listener.accept()[0] as client, socket.create_connection((host, int(port))) as server:
        while passed < limit:
            source = select.select([client, server], [], [], 20)[0][0]
            if not (data := source.recv(1 << 16)):
                break
            (server if source is client else client).sendall(data)
            passed += len(data) * (source is server)
    return passed


def test_a_result_that_is_cut_off_starts_afresh(hcovd, hcov):
    server = hcovd()
    x = np.random.default_rng(0).standard_normal((8, 60000))
    np.save("x.npy", x)
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        listener.settimeout(20)
        cut = thread.submit(relay, listener, server.address, x.nbytes * 0.7)
        thread.submit(relay, listener, server.address, np.inf)
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        run = hcov(f"matvec --grid 0:8:8 --kernel exponential --x x.npy --server {address}")
    assert x.nbytes * 0.7 <= cut.result() < x.nbytes
    assert (
        dense.relative_error(run["y"], dense.exponential(dense.centres([(0, 8, 8)]), 1) @ x) < 1e-12
    )


def test_a_timeout_ends_the_command_and_the_servers_work(hcovd, endless):
    server = hcovd()
    assert "timeout of 0.5 s" in server.hcov(f"{endless} --timeout 0.5", status=1).stderr
    wait_until(lambda: logged(server, "Matvec"))
    assert logged(server, "Matvec")[0]["status"] in {"CANCELLED", "DEADLINE_EXCEEDED"}
    assert not Path("out").exists()


def test_a_timeout_works_without_a_server(hcov, endless):
    assert "timeout" in hcov(endless, status=1, env={"HCOV_TIMEOUT": "0.2"}).stderr


def test_a_server_that_was_never_there_is_not_waited_for(hcovd):
    server = hcovd()
    server.kill()
    message = server.hcov("cache list --retry 1e6 --timeout 20", out=None, status=1).stderr
    assert f"{server.address} is unavailable" in message
    assert "Connection refused" in message
