"""TLS, tokens, roles, quotas, and what users share."""

import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.cli import dense
from tests.programs import BIN, wait_until
from tests.service.team import (
    Metrics,
    Problem,
    as_user,
    certify,
    listed,
    logged,
    operators,
    token_of,
    write_tokens,
)

ANN, BOB, ROOT = as_user("ann"), as_user("bob"), as_user("root")
TEAM = {"ann": "user", "bob": "user", "root": "admin"}
TLS = "--tls-cert server.pem --tls-key server.key"


@pytest.fixture
def problem():
    return Problem()


@pytest.fixture
def server(hcovd):
    return hcovd(write_tokens(TEAM))


@pytest.fixture
def certificates():
    certify("ca")
    certify("other-ca")
    certify("server", "ca", "IP:127.0.0.1")


def refusal(server, line, env=None, status=1):
    """The one line of a command that fails."""
    run = server.hcov(line, out=None if line.startswith("cache") else "no", status=status, env=env)
    assert run.stdout == ""
    assert run.stderr.count("\n") == 1
    assert not Path("no").exists()
    return run.stderr


def test_tls(hcovd, problem, certificates):
    server = hcovd(f"{TLS} {write_tokens(TEAM)}")
    line = f"{problem.matvec} --retry 0"
    assert "whether it needs TLS" in refusal(server, line, ANN)
    assert "trusted authority" in refusal(server, f"{line} --tls-ca other-ca.pem", ANN)
    assert "trusted authority" in refusal(server, f"{line} --tls", ANN)
    assert "PEM" in refusal(server, f"{line} --tls-ca tokens", ANN, status=2)
    assert logged(server, "FindMissing") == []
    assert problem.check(server.hcov(f"{line} --tls-ca ca.pem", env=ANN)) == "built"
    assert problem.check(server.hcov(line, env=ANN | {"HCOV_TLS_CA": "ca.pem"})) == "memory"


def test_a_certificate_for_another_host_is_refused(hcovd, certificates):
    certify("server", "ca", "DNS:elsewhere.invalid")
    assert "names that host" in refusal(hcovd(TLS), "cache list --tls-ca ca.pem --retry 0")


def test_mutual_tls_names_the_user(hcovd, problem, certificates):
    certify("ann", "ca")
    certify("eve", "other-ca")
    server = hcovd(f"{TLS} --tls-client-ca ca.pem")
    line = f"{problem.matvec} --tls-ca ca.pem --retry 0"
    assert "needs a client certificate" in refusal(server, line)
    assert "client's certificate" in refusal(server, f"{line} --tls-cert eve.pem --tls-key eve.key")
    assert "together" in refusal(server, f"{line} --tls-cert ann.pem", status=2)
    assert "ann.key" in refusal(server, f"{line} --tls-cert ann.pem --tls-key ann.key.x", status=2)
    assert "not match" in refusal(server, f"{line} --tls-cert ann.pem --tls-key eve.key")
    problem.check(server.hcov(f"{line} --tls-cert ann.pem --tls-key ann.key"))
    assert [record["user"] for record in logged(server, "Matvec")] == ["ann"]


@pytest.mark.parametrize("token", ["", "wrong"])
def test_no_command_works_without_a_good_token(server, problem, token):
    problem.check(server.hcov(problem.matvec, env=ANN))
    server.hcov(f"cache publish --name m {problem.model}", out=None, env=ANN)
    entry = operators(server, ANN)[0]["id"]
    for line in [
        problem.matvec,
        f"matvec --model m {problem.operand}",
        "solve --grid 0:1:4 --kernel exponential --logdet",
        "cache list",
        "cache models",
        "cache unpublish --name m",
        "cache publish --name m --grid 0:1:4 --kernel exponential",
        *(f"cache {verb} --entry {entry}" for verb in ["describe", "pin", "unpin", "evict"]),
    ]:
        message = refusal(server, line, {"HCOV_TOKEN": token})
        assert "refused access" in message
        assert "HCOV_TOKEN" in message
    assert [model["unknowns"] for model in listed(server, "models", ANN)] == [3000]
    assert [(kept["id"], kept["pinned"]) for kept in operators(server, ANN)] == [(entry, False)]


def test_a_new_token_works_from_a_file_until_it_is_revoked(hcovd):
    made = subprocess.check_output([BIN / "hcovd", "token", "cyd"], text=True)
    token, line = made.splitlines()
    Path("tokens").write_text(line)
    Path("mine").write_text(token + "\r\n")
    server = hcovd("--tokens tokens")
    server.hcov("cache list --token-file mine", out=None, env={"HCOV_TOKEN": "loses"})
    write_tokens(TEAM)
    server.process.send_signal(signal.SIGHUP)
    wait_until(lambda: server.hcov("cache list", out=None, status=None, env=ANN).stdout)
    assert "refused access" in refusal(server, "cache list", {"HCOV_TOKEN_FILE": "mine"})
    assert token not in server.log
    assert token_of("ann") not in server.log


def test_a_malformed_token_is_refused_and_not_shown(server):
    message = refusal(server, "cache list", {"HCOV_TOKEN": "sésame ouvre"}, status=2)
    assert "token" in message
    assert "ouvre" not in message


def test_a_token_goes_in_clear_text_only_to_loopback_or_by_request(hcov, server):
    # This spelling reaches the same server, but the client does not take it for loopback.
    line = f"cache list --server ipv4:{server.address}"
    assert "clear text" in hcov(line, out=None, status=2, env=ANN).stderr
    assert logged(server, "ListEntries") == []
    hcov(f"{line} --allow-insecure", out=None, env=ANN)


def test_users_share_a_build_but_each_uploads(server, problem):
    assert problem.check(server.hcov(problem.matvec, env=ANN)) == "built"
    assert listed(server, env=BOB) == []
    assert problem.check(server.hcov(problem.matvec, env=BOB)) == "memory"
    assert [record["user"] for record in logged(server, "Upload")] == ["ann", "bob"]
    assert [entry["users"] for entry in operators(server, ROOT)] == [["ann", "bob"]]
    assert [entry["users"] for entry in operators(server, BOB)] == [[]]


def test_a_private_cache_hides_the_hit_both_ways(hcovd, problem):
    server = hcovd(f"{write_tokens(TEAM)} --store store")

    def outcome(user, flag=""):
        return problem.check(server.hcov(f"{problem.matvec} {flag}", env=user))

    assert outcome(ANN, "--private-cache") == "built"
    assert outcome(ANN | {"HCOV_PRIVATE_CACHE": "1"}) == "memory"
    assert operators(server, ROOT) == []
    assert outcome(BOB) == "built"
    assert outcome(BOB, "--private-cache") == "built"
    server.restart()
    assert outcome(ROOT, "--private-cache") == "built"
    assert outcome(ANN, "--private-cache") == "disk"


def test_only_an_admin_changes_what_others_use(server, problem):
    server.hcov(problem.matvec, env=ANN)
    entry = f"--entry {operators(server, ANN)[0]['id']}"
    for verb in ["describe", "pin", "evict"]:
        refusal(server, f"cache {verb} {entry}", BOB, status=2)
    server.hcov(problem.matvec, env=BOB)
    server.hcov(f"cache pin {entry}", out=None, env=ANN)
    for verb in ["unpin", "evict"]:
        assert "permission denied" in refusal(server, f"cache {verb} {entry}", BOB)
    server.hcov(f"cache evict {entry}", out=None, env=ROOT)
    assert operators(server, ROOT) == []


def test_a_colleague_uses_a_published_model_without_its_inputs(hcovd, problem):
    server = hcovd(f"{write_tokens(TEAM)} --store store")
    assert server.hcov(f"cache publish --name m {problem.model}", out=None, env=ANN).stderr == ""
    Path("points0.npy").unlink()
    server.restart(how=signal.SIGKILL)
    assert problem.check(server.hcov(f"matvec --model m {problem.operand}", env=BOB)) == "built"
    x = server.hcov("solve --model m --rhs x0.npy --noise 0.1", env=BOB)["x"]
    residual = dense.exponential(problem.points, 0.3) @ x + 0.1 * x
    assert dense.relative_error(residual, problem.x) <= 1e-6
    assert [record["user"] for record in logged(server, "Upload")] == ["ann"]

    for line in ["unpublish --name m", "publish --name m --grid 0:1:4 --kernel nugget"]:
        assert "permission denied" in refusal(server, f"cache {line}", BOB)
    (model,) = listed(server, "models", BOB)
    assert (model["owner"], model["unknowns"], model["durable"]) == ("ann", 3000, True)
    server.hcov("cache unpublish --name m", out=None, env=ROOT)
    assert "'m'" in refusal(server, f"matvec --model m {problem.operand}", ANN, status=2)


def test_awkward_names_stay_text(hcovd, tmp_path):
    user = '../e"v\\e{x="1"},%s\u009b'
    names = ["../../escaped", "..", ".", "a/b", '"}\\', "$(x) `y` %n {0}", "\u009b2J\u202e", "井"]
    tokens = write_tokens({user: "user"})
    server = hcovd(f"{tokens} --store deep/er/store --metrics 0")
    metrics = Metrics(server)
    env = as_user(user)
    np.save("x.npy", np.ones(4))
    shown = ""
    for variance, name in enumerate(names, 1):
        model = ["--grid", "0:1:4", "--kernel", f"nugget(variance={variance})"]
        shown += server.hcov(["cache", "publish", "--name", name, *model], None, env=env).stdout
    for name in ["two\nlines", "\x1b[2J", "\udcff", "x" * 201]:
        run = server.hcov(["cache", "publish", "--name", name, *model], None, 2, env)
        assert run.stderr.count("\n") == 1
        shown += run.stderr
    shown += server.hcov(["matvec", "--model", "a\n{}", "--x", "x.npy"], status=2, env=env).stderr
    assert metrics.total("hcov_requests_total", user=user, status="OK") == len(names)

    server.restart()
    for variance, name in enumerate(names, 1):
        run = server.hcov(["matvec", "--model", name, "--x", "x.npy"], env=env)
        np.testing.assert_allclose(run["y"], variance)
    assert [(r["user"], r["model"]) for r in logged(server, "Matvec")] == [(user, n) for n in names]
    assert {model["name"] for model in listed(server, "models", env)} == set(names)
    table = server.hcov("cache models", out=None, env=env).stdout
    assert table.count("\n") == 1 + len(names)
    assert "井" in table
    assert (shown + table).replace("\n", "").isprintable()
    assert [path.name for path in Path("deep").iterdir()] == ["er"]
    assert [path.name for path in Path("deep/er").iterdir()] == ["store"]
    assert not list(tmp_path.rglob("*escaped*"))


def test_quotas_of_bytes(hcovd, problem):
    quotas = {"ann": "user uploads=40kB", "bob": "user published=60kB", "root": "admin"}
    server = hcovd(write_tokens(quotas))
    assert "quota" in refusal(server, problem.matvec, ANN)
    server.hcov(f"cache publish --name one {problem.model}", out=None, env=BOB)
    second = f"cache publish --name two {Problem(seed=1).model}"
    assert "quota" in refusal(server, second, BOB)
    server.hcov("cache unpublish --name one", out=None, env=BOB)
    server.hcov(second, out=None, env=BOB)


def test_arrays_that_fit_the_quota_only_one_at_a_time(hcovd, problem):
    server = hcovd(write_tokens({"ann": "user uploads=60kB"}))
    np.save("scale.npy", np.full(3000, 2.0))
    assert "quota" in refusal(server, f"{problem.matvec} --scale scale.npy", ANN)
    problem.check(server.hcov(problem.matvec, env=ANN))


def test_the_client_waits_out_a_limit_on_rate(hcovd, problem):
    server = hcovd(write_tokens({"ann": "user rate=2", "bob": "user rate=0.001"}))
    assert "quota is 0.001 a second" in refusal(server, f"{problem.matvec} --retry 0.1", BOB)
    problem.check(server.hcov(problem.matvec, env=ANN))
