"""hcovd --store: restarts, damage, bad disks, sharing and crashes."""

import ctypes
import functools
import os
import resource
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

from tests.cli import dense
from tests.programs import ROOT, wait_until
from tests.service.team import as_user, listed, logged, write_tokens

SIZE = 1500
KERNEL = "--kernel exponential(length=0.5,variance=2)"
STORE = "--store store"


class Problem:
    """Scattered points in files of their own, and the dense answers."""

    def __init__(self, seed=0, size=SIZE):
        rng = np.random.default_rng(seed)
        self.name = f"p{seed}"
        self.points = rng.random((size, 2))
        self.x = rng.standard_normal(size)
        np.save(f"{self.name}.npy", self.points)
        np.save(f"{self.name}-x.npy", self.x)
        self.model = f"--points {self.name}.npy {KERNEL}"
        self.product = self.q() @ self.x

    def q(self):
        return dense.exponential(self.points, 0.5, 2)

    def matvec(self, method="h2"):
        return f"matvec {self.model} --method {method} --x {self.name}-x.npy"

    def matvec_by_name(self):
        return f"matvec --model {self.name} --method h2 --x {self.name}-x.npy"

    def solve(self, method="h2"):
        return f"solve {self.model} --method {method} --rhs {self.name}-x.npy --noise 0.1"

    def publish(self):
        return f"cache publish --name {self.name} {self.model}"

    def check_product(self, run):
        """Returns where the answer came from."""
        assert dense.relative_error(run["y"], self.product) <= 1e-6
        return run.report["cache"]

    def check_solution(self, run):
        assert dense.relative_error(self.q() @ run["x"] + 0.1 * run["x"], self.x) <= 1e-6
        return run.report["cache"]


def stored(prefix, folder="cache"):
    """The files whose key begins so. docs/store.md gives the offset."""
    files = sorted(Path("store", folder).iterdir())
    return [file for file in files if file.read_bytes()[40:].startswith(prefix.encode())]


def truncate(file):
    os.truncate(file, file.stat().st_size // 2)


def flip_a_byte(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize("method", ["h2", "hss", "h", "hodlr"])
def test_a_restart_loads_an_operator(hcovd, method):
    problem, server = Problem(), hcovd(STORE)
    assert problem.check_product(server.hcov(problem.matvec(method))) == "built"
    server.restart()
    assert problem.check_product(server.hcov(problem.matvec(method))) == "disk"
    assert problem.check_product(server.hcov(problem.matvec(method))) == "memory"


@pytest.mark.parametrize("method", ["dense", "h2", "hss", "hodlr"])
def test_a_restart_loads_a_factorization(hcovd, method):
    problem, server = Problem(), hcovd(STORE)
    exact = np.linalg.slogdet(problem.q() + 0.1 * np.eye(SIZE))[1]
    for source in ["built", "disk"]:
        run = server.hcov(f"{problem.solve(method)} --logdet")
        assert problem.check_solution(run) == source
        assert abs(run.report["logdet"] - exact) <= 1e-6 * SIZE
        server.restart()


def test_tighter_entries_on_disk_serve_a_looser_request(hcovd):
    problem, server = Problem(), hcovd(STORE)
    server.hcov(f"{problem.solve()} --solver direct --logdet --tol 1e-9")
    server.restart()
    assert problem.check_product(server.hcov(problem.matvec())) == "disk"
    assert problem.check_solution(server.hcov(f"{problem.solve()} --solver direct")) == "disk"


@pytest.fixture
def invert():
    """Runs an inversion, checks it, and returns where the answer came from."""
    problem, rng = Problem(), np.random.default_rng(1)
    h = rng.random((60, SIZE)) * (rng.random((60, SIZE)) < 0.02)
    y = h @ (3 + np.sin(4 * problem.points[:, 0]))
    np.save("h.npy", h)
    np.save("obs.npy", y)
    q = problem.q()

    def check(server, options="--variance", noise=0.01):
        line = f"invert {problem.model} --method h2 --operator h.npy --obs obs.npy --noise {noise}"
        run = server.hcov(f"{line} {options}")
        exact = dense.posterior(q, h, noise * np.eye(len(y)), y, np.ones((SIZE, 1)))
        assert dense.relative_error(run["mean"], exact[0]) <= 1e-4
        if "--variance" in options:
            dense.assert_posterior(run, exact, 2)
        return run.report["cache"]

    return check


@pytest.mark.parametrize("options", ["--variance", "--solver iterative"])
def test_a_restart_loads_an_inversion(hcovd, invert, options):
    server = hcovd(STORE)
    assert invert(server, options) == "built"
    server.restart()
    assert invert(server, options) == "disk"
    assert invert(server, options, noise=0.04) == "built"


def test_an_inversion_survives_the_loss_of_any_one_entry(hcovd, invert):
    server = hcovd(STORE)
    invert(server)
    server.restart()
    entries = stored("entry/")
    assert len(entries) >= 4
    for file in entries:
        file.unlink()
        invert(server)
        server.restart()
    assert invert(server) == "disk"


@pytest.mark.parametrize("damage", [truncate, flip_a_byte])
def test_damage_is_logged_and_rebuilt(hcovd, damage):
    problem, server = Problem(), hcovd(STORE)
    line = f"{problem.solve()} --solver direct"
    server.hcov(line)
    server.restart()
    files = stored("entry/") + stored("array/")
    assert len(files) >= 3
    for file in files:
        damage(file)
    assert problem.check_solution(server.hcov(line)) == "built"
    for file in files:
        assert f"{file.name} is damaged" in server.log
    server.restart()
    assert problem.check_solution(server.hcov(line)) == "disk"


def test_entries_are_written_without_a_clean_stop(hcovd):
    problem, server = Problem(), hcovd(STORE)
    server.hcov(problem.matvec())
    wait_until(lambda: stored("entry/") and stored("array/"))


def test_one_off_operands_are_never_stored(hcovd):
    problem, server = Problem(), hcovd(STORE)
    server.hcov(problem.matvec())
    server.hcov(problem.solve())
    server.stop()
    content = b"".join(file.read_bytes() for file in Path("store").glob("*/*"))
    assert problem.points[7, 0].tobytes() in content
    assert problem.x[7].tobytes() not in content


def test_a_private_namespace_hides_what_is_on_disk(hcovd):
    problem, server = Problem(), hcovd(STORE)
    server.hcov(problem.matvec())
    for source in ["built", "disk"]:
        server.restart()
        assert problem.check_product(server.hcov(f"{problem.matvec()} --private-cache")) == source


def test_the_budget_drops_entries_but_no_published_model(hcovd):
    first, server = Problem(), hcovd(STORE)
    server.hcov(first.publish(), out=None)
    server.hcov(first.matvec_by_name())
    server.restart(f"{STORE} --store-size 1MiB")
    for seed in range(1, 6):
        last = Problem(seed)
        server.hcov(last.matvec())
    server.restart()
    assert sum(file.stat().st_size for file in Path("store").glob("*/*")) <= 2**20
    assert last.check_product(server.hcov(last.matvec())) == "disk"
    assert first.check_product(server.hcov(first.matvec_by_name())) == "built"


def refusal(server, line, env=None):
    """The message of a command that must fail, and show no path of the store."""
    client = server.spawn(f"{line} --retry 0", out=None, env=env)
    message = client.finish(None).stderr
    assert client.process.returncode != 0
    assert "/" not in message
    return message


@pytest.mark.parametrize("remedy", ["replace", "delete"])
def test_only_an_admin_mends_a_damaged_model(hcovd, remedy):
    ann, bob, root = as_user("ann"), as_user("bob"), as_user("root")
    users = write_tokens({"ann": "user", "bob": "user", "root": "admin"})
    problem, server = Problem(), hcovd(f"{STORE} {users}")
    withdraw = f"cache unpublish --name {problem.name}"
    server.hcov(problem.publish(), out=None, env=ann)
    [record] = stored(problem.name, "records")
    flip_a_byte(record)
    damaged = record.read_bytes()

    assert "is damaged; restore it" in refusal(server, f"{problem.matvec_by_name()} --out y", bob)
    assert f"{record} is damaged" in server.log
    for user in [ann, bob]:
        for line in [problem.publish(), withdraw]:
            assert "only an admin can replace or delete it" in refusal(server, line, user)
    assert record.read_bytes() == damaged
    assert logged(server, "DeleteModel")[-1]["status"] == "PERMISSION_DENIED"

    if remedy == "replace":
        server.hcov(problem.publish(), out=None, env=root)
    else:
        server.hcov(withdraw, out=None, env=root)
        server.hcov(problem.publish(), out=None, env=ann)
    [model] = listed(server, "models", bob)
    assert model["owner"] == ("root" if remedy == "replace" else "ann")
    problem.check_product(server.hcov(problem.matvec_by_name(), env=bob))


def test_a_store_at_its_budget_refuses_to_publish(hcovd):
    server = hcovd(f"--store {Path.cwd()}/store --store-size 1MiB")
    publish = "cache publish --name large --points large.npy --kernel exponential"
    np.save("large.npy", np.arange(200_000.0))
    assert "the server's store is full" in refusal(server, publish)
    assert f"{Path.cwd()}/store holds" in logged(server, "PublishModel")[-1]["detail"]


def assert_only_publishing_fails(server, published, cause):
    problem = Problem(1)
    assert published.check_product(server.hcov(published.matvec_by_name())) == "disk"
    assert problem.check_product(server.hcov(problem.matvec())) == "built"
    assert problem.check_product(server.hcov(problem.matvec())) == "memory"
    wait_until(lambda: "not saved" in server.log)
    assert f"the server's store is {cause}" in refusal(server, problem.publish())
    assert "cannot write store/" in logged(server, "PublishModel")[-1]["detail"]
    assert problem.name not in server.hcov("cache models", out=None).stdout
    assert server.stop() == 0
    assert not list(Path("store/tmp").iterdir())


@pytest.fixture
def published(hcovd):
    """A model that is in the store, with its operator."""
    problem, server = Problem(), hcovd(STORE)
    server.hcov(problem.publish(), out=None)
    server.hcov(problem.matvec_by_name())
    server.stop()
    return problem


def test_a_full_disk(hcovd, published):
    server = hcovd(STORE)
    # Writes fail part of the way through, as on a full disk. The log is shorter than this.
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (16_000, 16_000))
    assert_only_publishing_fails(server, published, "full")


def obey_permissions():
    """Makes the next program heed file permissions, even as root."""
    drop_from_bounding_set, override_permissions = 24, 1
    ctypes.CDLL(None).prctl(drop_from_bounding_set, override_permissions, 0, 0, 0)


def make_store_read_only(monkeypatch):
    for path in [Path("store"), *Path("store").rglob("*")]:
        path.chmod(0o500)
    monkeypatch.setattr(
        subprocess, "Popen", functools.partial(subprocess.Popen, preexec_fn=obey_permissions)
    )
    if subprocess.call(["test", "-w", "store"]) == 0:
        pytest.skip("cannot give up the right to write everywhere")


def test_a_read_only_disk(hcovd, published, monkeypatch):
    make_store_read_only(monkeypatch)
    assert_only_publishing_fails(hcovd(STORE), published, "read-only")


def test_two_servers_share_a_store(hcovd):
    problem, one, other = Problem(), hcovd(STORE), hcovd(STORE)
    one.hcov(problem.publish(), out=None)
    assert problem.check_product(other.hcov(problem.matvec_by_name())) == "built"
    other.restart()
    assert problem.check_product(one.hcov(problem.matvec_by_name())) == "disk"

    racing = [one.spawn(problem.solve(), "one"), other.spawn(problem.solve(), "other")]
    for client in racing:
        problem.check_solution(client.finish())
    other.hcov(f"cache unpublish --name {problem.name}", out=None)
    assert problem.name not in one.hcov("cache models", out=None).stdout
    one.restart()
    assert problem.check_solution(one.hcov(problem.solve())) == "disk"
    assert "store: " not in one.log + other.log


def test_opens_a_store_of_format_version_1(hcovd):
    shutil.copytree(ROOT / "tests/data/store-v1", "store")
    index = np.arange(600)
    points = np.column_stack([index % 25 / 25, index * 7 % 600 / 600])
    np.save("x.npy", np.cos(index))
    server = hcovd(STORE)
    run = server.hcov("matvec --model sample --x x.npy")
    exact = dense.exponential(points, 0.5, 2) @ np.cos(index)
    assert dense.relative_error(run["y"], exact) <= 1e-6
    assert stored("array/", "held")
    assert "store: " not in server.log


def test_opens_records_of_version_2(hcovd):
    """A published model of several parts, and a filter of it that has seen 1, 2, 3 once."""
    shutil.copytree(ROOT / "tests/data/parts-v2", "store")
    points = (np.arange(40)[:, None] + 0.5) / 40
    flux = dense.exponential(points, 0.5) + 3 * dense.exponential(points, 0.1)
    q = scipy.linalg.block_diag(flux, [[2, 1], [1, 2]])
    np.save("x.npy", np.cos(np.arange(42)))
    server = hcovd(STORE)
    run = server.hcov("matvec --model parts --x x.npy")
    assert dense.relative_error(run["y"], q @ np.load("x.npy")) <= 1e-6
    assert run["y_bias"].shape == (2,)

    h, r = np.c_[np.eye(40)[[3, 20, 31]], np.ones((3, 2))], dense.exponential(points[:3], 0.05)
    np.save("y.npy", [3.0, 1.0, 2.0])
    run = server.hcov("filter step tracker --obs y.npy", out="step")
    psi = np.kron([[1, 1], [1, 2]], h @ q @ h.T) + np.kron(np.eye(2), r)
    exact = np.kron([1, 2], q @ h.T) @ np.linalg.solve(psi, [1, 2, 3, 3, 1, 2])
    assert dense.relative_error(run["mean"], exact) <= 1e-4
    assert "store: " not in server.log


def start_work(server, problem):
    """A publication, a product and a solve at once, none of which waits for a dead server."""
    lines = [(problem.publish(), None), (problem.matvec(), "y"), (problem.solve("hodlr"), "x")]
    return [server.spawn(f"{line} --retry 0", out) for line, out in lines]


def test_sigkill_at_random_moments(hcovd):
    """scripts/test-crashes runs more rounds of this."""
    rounds = int(os.environ.get("CRASH_ROUNDS", "4"))
    rng = np.random.default_rng()
    # Small enough that files are being dropped too.
    server = hcovd(f"{STORE} --store-size 16MiB")
    promised = [Problem(0, 800)]
    start = time.monotonic()
    for client in start_work(server, promised[0]):
        client.finish()
    span = 1.3 * (time.monotonic() - start)

    interrupted = half_written = 0
    for seed in range(1, rounds + 1):
        problem = Problem(seed, 800)
        clients = start_work(server, problem)
        time.sleep(rng.uniform(0, span))
        server.kill()
        _, product, solution = [client.finish(None) for client in clients]
        acknowledged, multiplied, solved = [client.process.returncode == 0 for client in clients]
        interrupted += not (acknowledged and multiplied and solved)
        half_written += any(Path("store/tmp").iterdir())
        if multiplied:
            problem.check_product(product)
        if solved:
            problem.check_solution(solution)

        server.start()
        names = server.hcov("cache models", out=None).stdout.split()
        # A model that is listed must be whole, whether or not its owner heard back.
        if acknowledged or problem.name in names:
            promised.append(problem)
        assert {model.name for model in promised} <= set(names)
        problem.check_product(server.hcov(problem.matvec()))
        problem.check_solution(server.hcov(problem.solve("hodlr")))

    server.restart()
    for problem in promised:
        problem.check_product(server.hcov(problem.matvec_by_name()))
    assert "damaged" not in server.log
    assert server.stop() == 0
    assert not list(Path("store/tmp").iterdir())
    print(
        f"{rounds} kills: {interrupted} during a request, {half_written} during a write; "
        f"all {len(promised)} published models answer rightly"
    )
