"""Uploads, retries, cancellation, users and the server's cache."""

import itertools
import os
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import hcov
from hcov import _encoder, _progress, _transport
from hcov._survey import encode_survey
from hcov.v1 import inversion_pb2
from tests.programs import wait_until
from tests.python.cases import KERNEL, Scattered, script
from tests.service.team import certify, logged, token_of, write_tokens

pytestmark = pytest.mark.usefixtures("work_in_scratch_folder")

CASE = Scattered()


def slow(client):
    """Its build takes far longer than any test waits."""
    points = np.random.default_rng(0).uniform(size=(200_000, 3))
    return hcov.Covariance(points, KERNEL, tolerance=1e-9, client=client)


def statuses(server, rpc):
    return [record["status"] for record in logged(server, rpc)]


@pytest.mark.filterwarnings("ignore::hcov.ServerWarning")
def test_every_rpc_can_be_called(hcovd):
    server = hcovd()
    with hcov.connect(server.address) as client:
        CASE.covariance().prepare()
        points, h, y = CASE.points[:30], np.eye(30), CASE.x[:30]
        q, survey = hcov.Covariance(points, KERNEL), hcov.Survey(h, noise=0.1)
        q.solve(q @ y)
        q.project(h)
        q.sample()
        q.eigenmodes(1)
        hcov.invert(q, survey, y)
        hcov.invert(q, survey, y, transform=(-9, 9))
        hcov.posterior_variance(q, survey)
        encoder = _encoder.Encoder()  # Only hcov.dask makes this call.
        part = inversion_pb2.InvertPartRequest(survey=encode_survey(encoder, survey), parts=1)
        q._compute(part, encoder)
        hcov.score_surveys(q, [survey])
        hcov.detach(q.sample, seed=0).wait()
        large = hcov.Covariance(hcov.Grid(*3 * [(0, 1, 70)]), "exponential")
        job = hcov.detach(large.logdet)
        client.cancel(*client.calls())
        job.cancel()
        hcov.krige(q, points, y)
        hcov.fit(q, y, noise=0.1)
        hcov.variogram(q, y)
        hcov.run_filter(q, h, [y], noise=0.1)
        hcov.fit_filter(q, h, [y], noise=0.1, fixed="length")
        hcov.Rays([[0, 0.5, 1, 0.5]]).matrix(hcov.Grid((0, 1, 2), (0, 1, 2)))
        named = hcov.Filter.create("f", q, h, noise=0.1)
        named.step(y)
        named.read()
        named.delete()
        client.publish("m", q)
        client.models()
        client.withdraw("m")
        entry = client.entries()[0]
        client.describe(entry)
        client.pin(entry)
        client.evict(entry)
    server.stop()
    rpcs = [method.name for method in _transport.SERVICE.methods]
    assert rpcs
    assert [rpc for rpc in rpcs if "OK" not in statuses(server, rpc)] == []


def test_arrays_go_up_once_and_again_after_a_restart(hcovd):
    server = hcovd()
    with hcov.connect(server.address):
        q = CASE.covariance()
        assert CASE.check_product(q) == "built"
        assert CASE.check_product(CASE.covariance()) == "memory"
        server.kill()
        assert statuses(server, "Upload") == ["OK"]
        later = threading.Timer(0.3, server.start)
        later.start()
        try:
            assert CASE.check_product(q) == "built"
        finally:
            later.join()
        assert statuses(server, "Upload") == ["OK", "OK"]


def test_an_upload_that_is_dropped_before_its_use(hcovd, monkeypatch):
    server, upload = hcovd(), _transport._upload_missing
    rounds = itertools.count()

    def skip_the_first(call, blobs):
        if next(rounds):
            upload(call, blobs)

    with hcov.connect(server.address):
        monkeypatch.setattr(_transport, "_upload_missing", skip_the_first)
        CASE.check_product(CASE.covariance())
        monkeypatch.setattr(_transport, "_upload_missing", lambda *_: None)
        with pytest.raises(hcov.ResourceExhaustedError, match="keeps dropping"):
            Scattered(seed=1).covariance().prepare()


@pytest.mark.parametrize("limit", ["LARGEST_INLINE_OPERAND", "MOST_INLINE"])
def test_a_large_operand_goes_by_upload(hcovd, monkeypatch, limit):
    monkeypatch.setattr(_encoder, limit, 1 << 20)
    server, x = hcovd(), np.random.default_rng(0).standard_normal((2, 200_000))
    with hcov.connect(server.address):
        product = hcov.Covariance.from_matrix([[2, 1], [1, 3]]) @ x
    np.testing.assert_allclose(product, [[2, 1], [1, 3]] @ x, rtol=0, atol=1e-14)
    assert statuses(server, "Upload") == ["OK"]


def test_a_request_that_keeps_killing_the_server_is_given_up(hcovd):
    server, deaths = hcovd(), []

    def kill_once(stage, _):
        is_up = server.process.poll() is None
        if stage == "waiting for the server":
            if not is_up:
                server.start()
        elif stage != "uploading" and is_up:
            server.kill()
            deaths.append(stage)

    with (
        hcov.Client(server.address, progress=kill_once) as client,
        pytest.raises(hcov.UnavailableError),
    ):
        slow(client).prepare()
    assert len(deaths) == 4


@pytest.mark.parametrize(("method", "attempts"), [("describe", 2), ("evict", 1), ("withdraw", 1)])
def test_a_deletion_of_unknown_fate_is_not_repeated(hcovd, monkeypatch, method, attempts):
    server, receive, sent = hcovd("--listen unix:socket"), _transport._receive, []

    def lose_the_server(call, request, *rest):
        sent.append(request)
        server.kill()
        return receive(call, request, *rest)

    with hcov.connect("unix:socket", retry=0.3) as client:
        monkeypatch.setattr(_transport, "_receive", lose_the_server)
        with pytest.raises(hcov.UnavailableError):
            getattr(client, method)("01234567")
    assert len(sent) == attempts


def test_a_busy_server_is_waited_for(hcovd):
    server = hcovd(write_tokens({"ann": "user rate=5"}))
    with hcov.connect(server.address, token=token_of("ann")) as client:
        assert [client.models() for _ in range(8)] == [[]] * 8
    assert "UNAVAILABLE" in statuses(server, "ListModels")


def test_a_server_that_is_gone(hcovd):
    server = hcovd("--listen unix:socket")
    server.kill()
    with pytest.raises(hcov.UnavailableError, match="check that hcovd runs there"):
        hcov.connect("unix:socket", retry=0.2)


def test_ctrl_c_cancels_on_the_server(hcovd):
    server = hcovd()
    text = """
        import sys, hcov, numpy as np
        def show(stage, fraction):
            if stage != "uploading":
                print("building", flush=True)
        hcov.connect(sys.argv[1], progress=show)
        points = np.random.default_rng(0).uniform(size=(200_000, 3))
        try:
            hcov.Covariance(points, "exponential(length=0.3)", tolerance=1e-9).prepare()
        except KeyboardInterrupt as kept:
            print("then", hcov.Covariance.from_matrix([[2]]) @ [3], flush=True)
            sys.stdin.read()
    """
    with script(text, server.address) as user:
        assert user.stdout.readline() == "building\n"
        os.killpg(user.pid, signal.SIGINT)
        assert next(line for line in user.stdout if line != "building\n") == "then [6.]\n"
        wait_until(lambda: statuses(server, "Prepare") == ["CANCELLED"])
        assert user.poll() is None
    assert user.returncode == 0


def test_timeout_and_progress_bar(hcovd, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    monkeypatch.setenv("HCOV_TIMEOUT", "0.5")
    server = hcovd()
    for progress in (None, True):
        with (
            hcov.Client(server.address, progress=progress) as client,
            pytest.raises(hcov.DeadlineExceededError, match=r"0\.5 s"),
        ):
            slow(client).prepare()
        assert ("Prepare: " in capsys.readouterr().err) == bool(progress)


def test_threads_share_a_client(client):
    q = CASE.covariance(client=client)
    with ThreadPoolExecutor(4) as pool:
        products = list(pool.map(lambda factor: q @ (factor * CASE.x) / factor, range(1, 9)))
    exact = CASE.matrix @ CASE.x
    assert np.linalg.norm(products - exact, axis=1).max() <= 1e-6 * np.linalg.norm(exact)


def test_the_default_is_the_latest_open_client(client, hcovd):
    other = hcovd()
    with hcov.connect(other.address) as inner:
        CASE.check_product(CASE.covariance())
    CASE.check_product(CASE.covariance())
    other.stop()
    assert statuses(other, "Matvec") == ["OK"]
    with pytest.raises(hcov.InvalidArgumentError, match="closed"):
        inner.models()


def test_server_errors_have_types(client, hcovd):
    with pytest.raises(hcov.NumericalError):
        hcov.Covariance.from_matrix(np.ones((2, 2))).solve([1, 2])
    with hcov.connect(hcovd("--memory 64MiB").address), pytest.raises(hcov.ResourceExhaustedError):
        hcov.Covariance(hcov.Grid((0, 1, 5000), (0, 1, 5000)), KERNEL).sample(100)


def test_cache_entries(hcovd):
    with hcov.connect(hcovd().address) as client:
        CASE.check_product(CASE.covariance())
        (entry,) = (each for each in client.entries() if each.kind == "operator")
        assert (entry.method, entry.unknowns, entry.pinned) == ("h2", 1500, False)
        client.pin(entry)
        details = client.describe(entry.id[:8])
        assert details.entry.pinned
        assert {block.rank is None for block in details.blocks} == {True, False}
        client.unpin(entry)
        assert not client.describe(entry).entry.pinned
        client.evict(entry)
        assert CASE.check_product(CASE.covariance()) == "built"


def test_users_and_published_models(hcovd, monkeypatch):
    server = hcovd(write_tokens({"ann": "user", "bob": "user"}))
    with pytest.raises(hcov.UnauthenticatedError):
        hcov.connect(server.address)
    Path("token").write_text(token_of("ann") + "\r\n")
    monkeypatch.setenv("HCOV_SERVER", server.address)
    monkeypatch.setenv("HCOV_TOKEN", token_of("bob"))
    with hcov.Client(token_file="token") as ann, hcov.connect() as bob:
        assert ann.publish("basin", CASE.covariance(tolerance=1e-3)).owner == "ann"
        assert CASE.check_product(CASE.covariance(client=ann)) == "built"
        assert CASE.check_product(hcov.Covariance.published("basin", method="h2")) == "memory"
        with hcov.Client(private_cache=True) as alone:
            copy = pickle.loads(pickle.dumps(CASE.covariance(client=alone)))
            assert CASE.check_product(copy) == "built"
        with pytest.raises(hcov.PermissionDeniedError):
            bob.withdraw("basin")
        grid = hcov.Grid((0, 1, 3), (0, 2, 2))
        bob.publish("flux", hcov.Covariance(grid, KERNEL, time_covariance=np.eye(4)))
        flux = hcov.Covariance.published("flux")
        assert (flux.grid, flux.field_shape, flux.shape) == (grid, (4, 2, 3), (24, 24))
        ann.withdraw("basin")
        assert [model.name for model in bob.models()] == ["flux"]


def test_mutual_tls(hcovd):
    certify("authority")
    certify("server", "authority", "IP:127.0.0.1")
    certify("ann", "authority")
    server = hcovd("--tls-cert server.pem --tls-key server.key --tls-client-ca authority.pem")
    identity = {"tls_cert": "ann.pem", "tls_key": "ann.key"}
    with hcov.connect(server.address, tls_ca=Path("authority.pem"), **identity):
        CASE.check_product(CASE.covariance())
    with pytest.raises(hcov.UnavailableError, match="trusted authority"):
        hcov.connect(server.address, tls_ca="ann.pem", retry=0.2, **identity)


@pytest.mark.parametrize(
    ("address", "options", "cause"),
    [
        ("hcov.invalid:7400", {"token": "a"}, "clear text"),
        ("127.0.0.1.invalid:7400", {"token": "a"}, "clear text"),
        ("hcov.invalid", {}, "HOST:PORT"),
        ("", {}, "HOST:PORT"),
        ("unix:socket", {"token": "a b"}, "without spaces"),
        ("unix:socket", {"token_file": "empty"}, "first line"),
        ("unix:socket", {"tls_ca": "empty"}, "PEM"),
        ("unix:socket", {"tls_ca": "absent"}, "cannot be read"),
        ("unix:socket", {"timeout": 0}, "above 0"),
        ("unix:socket", {"memory": "1GiB"}, "private server"),
    ],
)
def test_bad_settings_are_refused_before_any_contact(address, options, cause):
    Path("empty").touch()
    # Unlike connect, a Client opens nothing until its first call.
    with pytest.raises(hcov.InvalidArgumentError, match=cause):
        hcov.Client(address, **options)
