"""P1: a warm product from the Python package, against the same from the C++ client."""

import subprocess
import time
from collections.abc import Iterator
from statistics import median

import numpy as np

import hcov
from bench.measure import Command, Cost, RunError, Setup, serve
from bench.report import Row

POINTS = 10**6
LENGTH = 0.1
TOLERANCE = 1e-6
TIMED_PRODUCTS = 25
CHECKED_ROWS = 200


def _time_product(driver: subprocess.Popen[bytes]) -> float:
    assert driver.stdin and driver.stdout
    driver.stdin.write(b"\n")
    if not (line := driver.stdout.readline()):
        raise RunError(f"timed_products exited with status {driver.wait()}")
    return float(line)


def run(setup: Setup) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    size = round(setup.fraction * POINTS)
    points, x = np.asfortranarray(rng.uniform(size=(size, 2))), rng.standard_normal(size)
    table, product = setup.scratch / "table.bin", setup.scratch / "product.bin"
    np.vstack([points.T, x]).tofile(table)
    kernel = hcov.kernels.exponential(length=LENGTH)

    cpp, python = [], []
    with serve(setup) as server, hcov.Client(server.address, progress=False) as client:
        covariance = hcov.Covariance(points, kernel, client=client)
        y = covariance @ x
        program = setup.programs / "timed_products"
        command: Command = [program, server.address, str(kernel), table, product]
        with subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as driver:
            _time_product(driver)
            # The two alternate, so that both meet the same state of the machine.
            for _ in range(TIMED_PRODUCTS):
                cpp.append(_time_product(driver))
                start = time.perf_counter()
                y = covariance @ x
                python.append(time.perf_counter() - start)
        peak = server.peak_bytes()

    rows = (np.exp(-np.hypot(*(points - point).T) / LENGTH) for point in points[:CHECKED_ROWS])
    exact = np.array([row @ x for row in rows])
    errors = [
        {"product": float(np.linalg.norm(got[:CHECKED_ROWS] - exact) / np.linalg.norm(exact))}
        for got in (np.fromfile(product), y)
    ]
    from_cpp, from_python = Cost(median(cpp), peak), Cost(median(python), peak)
    yield Row("hcov, warm product from C++", from_cpp, None, errors[0], TOLERANCE)
    yield Row("hcov, warm product from Python", from_python, from_cpp, errors[1], TOLERANCE)
    yield Row("Python's extra time (bar: 0.050)", Cost(from_python.seconds - from_cpp.seconds, 0))
