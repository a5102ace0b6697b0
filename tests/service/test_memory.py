"""All that a server holds lies within one budget, and can be seen and freed."""

import hashlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

import hcov
from hcov.v1 import array_pb2, service_pb2_grpc
from tests.programs import wait_until
from tests.service.team import Metrics, logged, token_of, write_tokens
from tests.service.wire import Wire

MIB = 2**20


def stub_of(server):
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    return service_pb2_grpc.HcovServiceStub(grpc.insecure_channel(server.address, options))


class Array:
    def __init__(self, byte, mebibytes):
        self._chunks = [bytes([byte]) * MIB] * mebibytes
        self.digest = hashlib.sha256(b"".join(self._chunks)).hexdigest()

    def messages(self, meanwhile=lambda: None):
        yield array_pb2.UploadRequest(digest=self.digest, size=len(self._chunks) * MIB)
        meanwhile()
        yield from (array_pb2.UploadRequest(data=chunk) for chunk in self._chunks)


def draws(address, count):
    with hcov.Client(address, progress=False, retry=0) as client:
        grid = hcov.Grid((0, 1, 300), (0, 1, 300))
        return hcov.Covariance(grid, "exponential(length=0.02)", client=client).sample(
            count, seed=0
        )


def invert(client, seed, rows=400):
    q = hcov.Covariance(
        hcov.Grid((0, 1, 100), (0, 1, 75)), "exponential(length=0.2)", client=client
    )
    jacobian = np.random.default_rng(seed).standard_normal((rows, 7500))
    return hcov.invert(q, hcov.Survey(jacobian, noise=0.1), np.ones(rows))


def test_results_that_wait_for_a_reader_make_others_wait(hcovd):
    server = hcovd("--memory 256MiB --metrics 0")
    metrics = Metrics(server)
    with ThreadPoolExecutor() as pool, Wire(server.address, rate=300e6) as wire:
        slow = pool.submit(draws, wire.address, 200)  # 137 MiB.
        wait_until(lambda: wire.received > MIB)
        wire.flowing.clear()
        second = pool.submit(draws, server.address, 200)
        wait_until(lambda: metrics.total("hcov_cache_waiting") == 1)
        assert draws(server.address, 20).shape == (90_000, 20)
        time.sleep(3.5)  # Longer than work waits before it gives way.
        assert not second.done()
        wire.flowing.set()
        np.testing.assert_array_equal(slow.result(), second.result())


def test_concurrent_uploads_stay_within_the_budget(hcovd):
    server = hcovd("--memory 256MiB")
    idle, arrays = server.memory(), [Array(i, 100) for i in range(12)]
    with ThreadPoolExecutor(12) as pool:
        list(pool.map(lambda array: stub_of(server).Upload(array.messages()), arrays))
    assert server.memory("VmHWM") - idle < 1.1 * 256 * MIB


def test_a_stalled_upload_gives_up_its_room_and_can_go_on(hcovd):
    server, resume = hcovd("--memory 256MiB"), threading.Event()
    stub = stub_of(server)
    stalled = stub.Upload.future(Array(0, 220).messages(resume.wait))
    with hcov.Client(server.address, retry=0) as client:
        wait_until(lambda: any(call.bytes > 200 * MIB for call in client.calls()))
        invert(client, 0)
    resume.set()
    stalled.result()


def test_the_uploads_of_one_request_never_evict_each_other(hcovd):
    server = hcovd("--memory 128MiB")
    stub, own = stub_of(server), [Array(i, 40) for i in range(2)]
    asking = array_pb2.FindMissingRequest(digests=[array.digest for array in own])
    assert len(stub.FindMissing(asking).digests) == 2
    for array in (own[0], Array(2, 60), Array(3, 60), own[1]):
        stub.Upload(array.messages())
    assert not stub.FindMissing(asking).digests


def test_the_listing_has_all_that_is_held_and_evicting_frees_it(hcovd):
    server = hcovd("--metrics 0")
    metrics = Metrics(server)
    with hcov.Client(server.address) as client:
        invert(client, 0, rows=5)
        before = server.memory()
        for seed in range(4):
            invert(client, seed)
        entries = client.entries()
        held = metrics.total("hcov_cache_entry_bytes")
        assert held - MIB < sum(entry.bytes for entry in entries) <= held
        assert (
            sum(entry.kind == "upload" and entry.bytes == 400 * 7500 * 8 for entry in entries) == 4
        )
        for entry in entries:  # Operators come before what rests on them.
            client.evict(entry)
        assert client.entries() == []
        assert server.memory() - before < held / 4
        with pytest.raises(hcov.NotFoundError):
            client.evict(entries[0])


def test_evicting_its_upload_leaves_a_published_model_whole(hcovd):
    points = np.random.default_rng(0).uniform(size=(5000, 2))
    with hcov.Client(hcovd().address) as client:
        client.publish("m", hcov.Covariance(points, "nugget"))
        for entry in client.entries():
            client.evict(entry)
        np.testing.assert_allclose(hcov.Covariance.published("m", client=client) @ points, points)


def test_uploads_are_listed_for_those_who_sent_them(hcovd):
    server = hcovd(write_tokens({"ann": "user", "bob": "user", "root": "admin"}))
    ann, bob, root = (
        hcov.Client(server.address, token=token_of(user), private_cache=user == "ann")
        for user in ("ann", "bob", "root")
    )
    invert(ann, 0, rows=5)
    assert "upload" in {entry.kind for entry in ann.entries()}
    assert bob.entries() == root.entries() == []


def test_work_that_needs_most_of_the_budget_gets_its_turn(hcovd):
    server, done = hcovd("--memory 256MiB"), threading.Event()

    def keep_busy(seed):
        with hcov.Client(server.address) as client:
            while not done.is_set():
                invert(client, seed, rows=250)

    with ThreadPoolExecutor() as pool:
        others = [pool.submit(keep_busy, seed) for seed in range(4)]
        try:
            wait_until(lambda: len(logged(server, "Invert")) > 8)
            assert pool.submit(draws, server.address, 260).result(60).nbytes > 175 * MIB
        finally:
            done.set()
        for other in others:
            other.result()


@pytest.mark.parametrize("job", ["kalman", "modes"])
def test_an_eigendecomposition_stops_at_its_deadline(hcovd, job):
    server, rng = hcovd(), np.random.default_rng(0)
    client = hcov.Client(server.address, timeout=3)
    q = hcov.Covariance(
        rng.uniform(size=(8000, 2)), "gaussian(length=0.3)", method="dense", client=client
    )
    grid = hcov.Covariance(hcov.Grid((0, 1, 20), (0, 1, 20)), "exponential", client=client)
    jobs = {
        "kalman": lambda: hcov.run_filter(
            grid, rng.uniform(size=(7000, 400)), np.ones((1, 7000)), noise=0.1
        ),
        "modes": lambda: q.eigenmodes(6000),
    }
    with pytest.raises(hcov.DeadlineExceededError):
        jobs[job]()
    spent = server.cpu_seconds
    wait_until(lambda: "DEADLINE_EXCEEDED" in server.log)
    assert server.cpu_seconds - spent < 2
