"""What a stalled log, a locked or full store and a revoked token do to calls."""

import fcntl
import json
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import hcov
from tests.programs import BIN, environment, wait_until
from tests.service.team import Problem, as_user, logged, write_tokens

CREATE = (
    "filter create f --grid 0:1:2 --kernel exponential --operator h.npy --transition f.npy"
    " --noise 1"
)


@pytest.fixture(autouse=True)
def _files(work_in_scratch_folder):
    for name, values in {"h": [[1.0, 0]], "f": [[0.5, 0.1], [0, 0.5]], "y": [1.0]}.items():
        np.save(name, values)


def test_a_stalled_log_blocks_no_call_and_loses_no_count():
    calls, pipes = 9000, dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    line = [BIN / "hcovd", "--listen", "127.0.0.1:0", "--stop-with-stdin"]
    with subprocess.Popen(line, text=True, env=environment({}), **pipes) as server:
        with hcov.Client(server.stdout.readline().split()[-1], timeout=10) as client:
            for _ in range(calls):
                client.models()
        written = 0
        while "dropped" not in (record := json.loads(server.stderr.readline())):
            written += "rpc" in record
        assert written + record["dropped"] == calls


def test_a_deadline_ends_the_wait_for_the_lock(hcovd):
    server = hcovd("--store store")
    server.hcov(CREATE, out=None)
    with Path("store/lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        patient = server.spawn("filter step f --obs y.npy --step 1", out="patient")
        for rpc, line, out in [
            ("StepFilter", "filter step f --obs y.npy --step 1", "out"),
            ("DeleteFilter", "filter delete f", None),
            ("PublishModel", "cache publish --name m --grid 0:1:2 --kernel exponential", None),
        ]:
            server.hcov(f"{line} --timeout 0.5", out, status=1)
            wait_until(lambda rpc=rpc: logged(server, rpc))
            assert [record["status"] for record in logged(server, rpc)] == ["DEADLINE_EXCEEDED"]
    patient.finish()
    assert json.loads(server.hcov("cache models --json", out=None).stdout) == []


def test_a_revoked_token_ends_its_call_alone(hcovd):
    server = hcovd(write_tokens({"ann": "user", "bob": "user"}))
    forecasts = {}
    for user in ("ann", "bob"):
        server.hcov(CREATE, out=None, env=as_user(user))
        forecasts[user] = server.spawn(
            "filter read f --ahead 1000000000000 --timeout 6", user, as_user(user)
        )
    with pytest.raises(subprocess.TimeoutExpired):
        forecasts["bob"].process.wait(1)
    write_tokens({"ann": "user"})
    server.process.send_signal(signal.SIGHUP)
    assert "revoked" in forecasts["bob"].finish(1).stderr
    forecasts["ann"].finish(1)
    wait_until(lambda: len(logged(server, "ReadFilter")) == 2)
    ends = [(record["user"], record["status"]) for record in logged(server, "ReadFilter")]
    assert ends == [("bob", "UNAUTHENTICATED"), ("ann", "DEADLINE_EXCEEDED")]


def test_a_file_restored_in_place_is_read_again(hcovd):
    server = hcovd("--store store")
    server.hcov(CREATE, out=None)
    state = next(path for path in Path("store/held").iterdir() if b"state/" in path.read_bytes())
    shutil.copy2(state, "backup")
    state.write_bytes(state.read_bytes()[:-8] + b"XXXXXXXX")
    shutil.copystat("backup", state)
    server.hcov("filter read f", status=1)
    shutil.copy2("backup", state)
    np.testing.assert_array_equal(server.hcov("filter read f")["mean"].ravel(), [0, 0])


def test_a_start_on_a_full_disk_deletes_nothing():
    if subprocess.run(["unshare", "-m", "true"], capture_output=True, check=False).returncode:
        pytest.skip("cannot mount a small disk")
    problem = Problem()
    script = f"""
        set -e; mkdir disk; mount -t tmpfs -o size=24m tmpfs disk
        for out in first second; do
          {BIN}/hcovd --listen unix:socket --store disk/store >$out.ready & server=$!
          until [ -s $out.ready ]; do sleep 0.05; done
          {BIN}/hcov "$@" --server unix:socket --out $out || true
          kill $server; wait; cat /dev/zero >disk/junk || true
        done"""
    line = ["unshare", "-m", "sh", "-c", script, "sh", *problem.matvec.split()]
    subprocess.run(line, check=True, timeout=60, capture_output=True, env=environment({}))
    assert json.loads(Path("second/report.json").read_text())["cache"] == "disk"
