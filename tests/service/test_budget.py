"""Shared builds, the memory budget and cancellation, against a real hcovd."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tests.cli.dense import relative_error
from tests.programs import wait_until

GIB = 2**30


def save_points(size, dimension=2):
    points = np.random.default_rng(0).uniform(size=(size, dimension))
    np.save("points.npy", points)
    return points


def save_vector(name, size, seed=1):
    x = np.random.default_rng(seed).standard_normal(size)
    np.save(name, x)
    return x


def matvec(length, x="x.npy"):
    return f"matvec --points points.npy --kernel exponential(length={length}) --x {x}"


def assert_product(run, points, length, x):
    """On a sample of rows, so with some slack on the tolerance of 1e-6."""
    rows = slice(None, None, len(points) // 200)
    exact = np.exp(-cdist(points[rows], points) / length) @ x
    assert relative_error(run["y"][rows], exact) <= 2e-6


def test_sixteen_clients_cause_one_build(hcovd):
    server = hcovd()
    points = save_points(40_000)
    vectors = [save_vector(f"x{i}.npy", len(points), seed=i) for i in range(16)]
    clients = [server.spawn(matvec(0.1, f"x{i}.npy"), f"out{i}") for i in range(16)]
    runs = [client.finish() for client in clients]
    assert sorted(run.report["cache"] for run in runs) == ["built"] + 15 * ["memory"]
    for run, x in zip(runs, vectors, strict=True):
        assert_product(run, points, 0.1, x)


def test_five_budgets_of_models_stay_within_one(hcovd):
    server = hcovd("--memory 1GiB")
    points = save_points(60_000)
    x = save_vector("x.npy", len(points))
    lengths = iter(0.05 + 0.001 * np.arange(1000))

    def ask(length):
        run = server.hcov(matvec(length), f"out{length}")
        assert_product(run, points, length, x)
        return run.report["bytes"]

    built = 0
    with ThreadPoolExecutor(6) as clients:
        while built < 5 * GIB:
            built += sum(clients.map(ask, [next(lengths) for _ in range(6)]))
    peak = server.memory("VmHWM")
    print(f"built {built / GIB:.2f} GiB with a peak of {peak / GIB:.2f} GiB")
    assert peak < 1.1 * GIB


def test_work_that_can_never_fit_is_refused_with_its_estimate(hcovd):
    server = hcovd("--memory 64MiB")
    save_points(300_000)
    save_vector("x.npy", 300_000)
    client = server.spawn(matvec(0.1))
    refusal = client.finish(status=None).stderr
    assert client.process.returncode != 0
    assert "needs about" in refusal
    assert "the server has 57.6 MiB" in refusal

    points = save_points(1000)
    x = save_vector("x.npy", 1000)
    assert_product(server.hcov(matvec(0.1)), points, 0.1, x)


@pytest.mark.parametrize("ending", ["interrupt", "deadline"])
def test_a_cancelled_build_stops(hcovd, ending):
    server = hcovd()
    save_points(400_000, dimension=3)
    save_vector("x.npy", 400_000)
    line = matvec(0.1) + " --tol 1e-10"  # Minutes of work.
    client = server.spawn(line + (" --timeout 2" if ending == "deadline" else ""))
    if ending == "interrupt":
        wait_until(lambda: server.cpu_seconds > 2)
        client.process.terminate()  # A shell's background jobs inherit an ignored SIGINT.
    client.finish(status=None)
    assert client.process.returncode != 0

    time.sleep(1)
    spent = server.cpu_seconds
    assert spent > 0.3, "the build must have begun"
    time.sleep(0.5)
    assert server.cpu_seconds - spent < 0.15
