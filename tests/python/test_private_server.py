"""The hcovd that `connect` starts when it has no address."""

import os
import signal
import stat
import tempfile
from pathlib import Path

import numpy as np
import pytest

import hcov
from tests.programs import wait_until
from tests.python.cases import Scattered, script

CASE = Scattered()

PRELUDE = """
        import os, sys, time, hcov
        client = hcov.connect()
        def product():
            return (hcov.Covariance.from_matrix([[2]]) @ [3])[0]
        product()
        print(client._link.server._process.pid, client.address, flush=True)
"""


def folder_of(address):
    return Path(address.removeprefix("unix:")).parent


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.parametrize("name", ["a %41?#é", "long" * 30])
def test_it_is_private_and_leaves_nothing(tmp_path_factory, monkeypatch, name):
    temporary = tmp_path_factory.mktemp("t") / name
    temporary.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.setenv("HCOVD_TOKENS", "absent")
    with hcov.connect() as client:
        CASE.check_product(CASE.covariance())
        pid, folder = client._link.server._process.pid, folder_of(client.address)
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert not folder.exists()
    assert not is_running(pid)


def test_it_is_revived_with_its_store(tmp_path):
    with hcov.connect(store=tmp_path) as client:
        q = hcov.Covariance([0], "nugget")
        kalman = hcov.Filter.create("f", q, [[1]], noise=1)
        np.testing.assert_allclose(kalman.step([2]).mean, [1])
        client._link.server._process.kill()
        np.testing.assert_allclose(kalman.step([6]).mean, [4])


def test_connecting_again_stops_one_that_nobody_holds():
    first = folder_of(hcov.connect().address)
    assert first.exists()
    with hcov.connect() as held, hcov.connect():
        assert not first.exists()
        assert held.models() == []


def test_failures_to_start(tmp_path, monkeypatch):
    with pytest.raises(hcov.InvalidArgumentError, match="plenty"):
        hcov.connect(memory="plenty")
    monkeypatch.setenv("HCOV_BIN", str(tmp_path))
    with pytest.raises(hcov.UnavailableError, match="hcovd is not in HCOV_BIN"):
        hcov.connect()


def test_it_survives_ctrl_c_and_stops_at_exit():
    text = """
        try:
            print("ready", flush=True)
            time.sleep(60)
        except KeyboardInterrupt:
            time.sleep(0.2)
            print(product(), client._link.server._process.pid)
    """
    with script(PRELUDE + text) as user:
        pid, address = user.stdout.readline().split()
        user.stdout.readline()
        os.killpg(user.pid, signal.SIGINT)
        assert user.stdout.readline().split() == ["6.0", pid]
    assert user.returncode == 0
    assert not is_running(pid)
    assert not folder_of(address).exists()


def test_a_forked_child_uses_it_without_stopping_it():
    text = """
        import signal
        for _ in range(3):
            if os.fork() == 0:
                signal.alarm(20)
                sys.exit(int(product()))
            print(os.waitstatus_to_exitcode(os.wait()[1]), product(), flush=True)
        print(client._link.server._process.pid)
    """
    with script(PRELUDE + text) as user:
        pid, _, *rest = user.stdout.read().split()
    assert rest == [*["6", "6.0"] * 3, pid]


def test_it_ends_with_a_killed_parent_whose_child_lives_on():
    text = """
        if os.fork() == 0:
            print("forked", flush=True)
        sys.stdin.read()
    """
    with script(PRELUDE + text) as user:
        pid, address = user.stdout.readline().split()
        assert user.stdout.readline() == "forked\n"
        user.kill()
        wait_until(lambda: not is_running(pid))
    folder_of(address).rmdir()  # Fails unless it is empty.
