"""K1: the heat problem of Ambikasaran's thesis, section 5.3: 51 by 51 nodes and 20 sensors.

The thesis gives neither the kernel nor the sensors; here they are exponential and random.
"""

import json
import math
import resource
import time
from collections.abc import Iterator

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.linalg.blas import dgemm
from scipy.spatial.distance import cdist

from bench.crosswell import Array
from bench.measure import Command, Cost, Setup, measure
from bench.report import Row

SIDE = 51
SPACING = 0.02
TIME_STEP = 1e-5
VARIANCE = 10 * TIME_STEP
LENGTH = 0.3
SENSORS = 20
STEPS = 200_000
DENSE_STEPS = 200
BLOCK = 1000


def transition() -> sp.csr_array:
    """Explicit Euler, with the field held at zero just outside the nodes."""
    second = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (SIDE, SIDE))
    return sp.csr_array(sp.eye(SIDE**2) + TIME_STEP / SPACING**2 * sp.kronsum(second, second))


def simulate(q: Array, sensors: list[int], steps: int) -> Array:
    rng = np.random.default_rng(1)
    f, root, state = transition(), np.linalg.cholesky(q).astype(np.float32), np.zeros(len(q))
    series = rng.standard_normal((steps, SENSORS))
    for first in range(0, steps, BLOCK):
        forcing = rng.standard_normal((BLOCK, len(q)), dtype=np.float32) @ root.T
        for step, push in enumerate(forcing[: steps - first], first):
            state = f @ state + push
            series[step] += state[sensors]
    return series


def dense_filter(q: Array, sensors: list[int], series: Array) -> tuple[Array, Array]:
    f, mean, covariance = transition(), np.zeros(len(q)), np.zeros_like(q)
    for y in series:
        mean = f @ mean
        covariance = f @ (f @ covariance).T
        covariance += q
        cross = covariance[sensors].T
        gain = cross @ np.linalg.inv(cross[sensors] + np.eye(SENSORS))
        mean += gain @ (y - mean[sensors])
        covariance = dgemm(-1.0, gain, cross, 1.0, covariance.T, trans_b=True, overwrite_c=True).T
    return mean, np.diag(covariance)


def run(setup: Setup) -> Iterator[Row]:
    nodes = SPACING * np.indices((SIDE, SIDE)).reshape(2, -1).T
    q = VARIANCE * np.exp(-cdist(nodes, nodes) / LENGTH)
    sensors = np.random.default_rng(0).choice(len(q), SENSORS, replace=False).tolist()
    series = simulate(q, sensors, round(STEPS * setup.fraction))
    early = series[: math.ceil(DENSE_STEPS * setup.fraction)]
    f, h, data, out = (setup.scratch / name for name in ("f.mtx", "h.npy", "y.npy", "heat"))
    scipy.io.mmwrite(f, sp.coo_matrix(transition()), symmetry="general")
    np.save(h, np.eye(len(q))[sensors])

    def kalman(rows: Array) -> tuple[str, Cost]:
        np.save(data, rows)
        axis = f"{-SPACING / 2}:{1 + SPACING / 2}:{SIDE}"
        kernel = f"exponential(length={LENGTH},variance={VARIANCE})"
        model: Command = [f"--grid={axis},{axis}", "--kernel", kernel, "--transition", f]
        request: Command = ["--operator", h, "--noise", "1", "--series", data, "--variance"]
        cost = measure([setup.programs / "hcov", "kalman", *model, *request, "--out", out])
        rank = json.loads((out / "report.json").read_text())["rank"]
        return f"hcov, {len(rows):,} steps, rank {rank}", cost

    start = time.perf_counter()
    exact = dense_filter(q, sensors, early)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peer = Cost(time.perf_counter() - start, peak)
    yield Row(f"NumPy, dense, {len(early):,} steps", peer)

    label, cost = kalman(early)
    errors = {
        name: float(np.linalg.norm(np.load(out / f"{name}.npy") - field) / np.linalg.norm(field))
        for name, field in zip(("mean", "variance"), exact, strict=True)
    }
    yield Row(label, cost, peer, errors, 0.02)

    label, cost = kalman(series)
    estimate = json.loads((out / "report.json").read_text())["error_estimate"]
    yield Row(label, cost, None, {"estimated": estimate}, 0.05)
