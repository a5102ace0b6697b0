"""Overloads a server of 1 GiB, with slow readers and concurrent uploads among its clients.

Each kind of job first runs alone, which gives its answers and its memory. Then a client for each
kind, and more for the larger kinds, repeat them until their memory adds up to five budgets. It
fails if the server passes its budget by a tenth, if an answer differs from the unloaded one by more
than its tolerance, if a call fails, or if the job that needs most of the budget has no turn.
"""

import collections
import contextlib
import itertools
import json
import multiprocessing
import sys
import tempfile
import time
import uuid
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np

import hcov
from tests.programs import Hcovd
from tests.service.wire import Wire

MIB = 2**20
BUDGET = 1024 * MIB
VARIANTS = 3
SLOW_BYTES_PER_SECOND = 30e6
SLOW_READERS = ("sample", "matvec on a grid")
LARGEST = "most of the budget"


class Jobs:
    """Variants differ in all their inputs, so that together they do not fit in the cache."""

    def __init__(self, client, variant):
        self.client, self.rng = client, np.random.default_rng(variant)
        self.kernel = f"exponential(length={0.02 + 0.001 * variant})"

    def grid(self, side):
        return hcov.Covariance(
            hcov.Grid((0, 1, side), (0, 1, side)), self.kernel, client=self.client
        )

    def points(self, count):
        return hcov.Covariance(self.uniform(count, 2), self.kernel, client=self.client)

    def uniform(self, *shape):
        return self.rng.uniform(size=shape)

    def rays(self, count):
        return hcov.Rays(
            np.c_[np.zeros(count), self.uniform(count), np.ones(count), self.uniform(count)]
        )

    def survey(self, count):
        return hcov.Survey(self.rays(count), noise=0.01)

    def uncached(self, fit):
        result = fit()
        for entry in self.client.entries():
            if entry.kind == "fit":
                with contextlib.suppress(hcov.NotFoundError):
                    self.client.evict(entry)
        return np.array([result.log_likelihood])

    def named_filter(self):
        name = uuid.uuid4().hex
        kept = hcov.Filter.create(name, self.grid(120), self.rays(200), noise=0.01)
        kept.step(self.uniform(3, 200))
        variance = kept.read(variance=True).variance
        kept.delete()
        return variance

    def detached(self):
        job = hcov.detach(self.grid(200).sample, 250, seed=0)
        draws = job.wait()
        job.cancel()
        return draws

    def simulator(self):
        h = self.uniform(40, 100**2) / 100**2
        return hcov.invert_nonlinear(
            self.grid(100),
            lambda s: h @ np.exp(s),
            1 + self.uniform(40) / 10,
            noise=1e-3,
            jacobian=lambda s: h * np.exp(s),
        ).mean


# Each with the tolerance of its answer.
KINDS = {
    LARGEST: (1e-4, lambda j: j.grid(300).sample(1040, seed=0)),
    "sample": (1e-4, lambda j: j.grid(300).sample(250, seed=0)),
    "matvec on a grid": (1e-6, lambda j: j.grid(500) @ j.uniform(500**2, 24)),
    "matvec": (1e-6, lambda j: j.points(120_000) @ j.uniform(120_000, 4)),
    "project": (1e-6, lambda j: j.grid(300).project(j.uniform(60, 300**2))),
    "solve": (1e-5, lambda j: j.points(20_000).solve(j.uniform(20_000), noise=0.1)),
    "logdet": (1e-5, lambda j: np.array([j.points(20_000).logdet(noise=0.1)])),
    "invert": (
        1e-4,
        lambda j: hcov.invert(j.grid(200), j.survey(1500), j.uniform(1500), draws=4, seed=0).mean,
    ),
    "jacobian": (
        1e-4,
        lambda j: (
            hcov.invert(
                j.grid(200), hcov.Survey(j.uniform(400, 200**2), noise=1), j.uniform(400)
            ).mean
        ),
    ),
    "variance": (1e-4, lambda j: hcov.posterior_variance(j.grid(300), j.survey(300))),
    "krige": (
        1e-4,
        lambda j: (
            hcov.krige(
                j.grid(150), j.uniform(4000, 2), j.uniform(4000), noise=0.1, variance=True
            ).variance
        ),
    ),
    "fit": (
        1e-4,
        lambda j: j.uncached(lambda: hcov.fit(j.points(1000), j.uniform(1000), noise=0.1)),
    ),
    "variogram": (
        1e-12,
        lambda j: hcov.variogram(j.points(5000), j.uniform(5000)).semivariances,
    ),
    "design": (1e-4, lambda j: hcov.score_surveys(j.grid(150), [j.survey(100), j.survey(200)])),
    "modes": (1e-6, lambda j: j.grid(150).eigenmodes(40).eigenvalues),
    "rays": (
        1e-12,
        lambda j: j.rays(3000).matrix(hcov.Grid((0, 1, 400), (0, 1, 400)), client=j.client).data,
    ),
    "smoother": (
        1e-4,
        lambda j: (
            hcov.run_filter(
                j.grid(200), j.rays(200), j.uniform(100, 200), noise=0.01, smooth=True
            ).means
        ),
    ),
    "filter fit": (
        1e-4,
        lambda j: j.uncached(
            lambda: hcov.fit_filter(j.grid(40), j.rays(50), j.uniform(20, 50), noise=0.1)
        ),
    ),
    "named filter": (1e-4, Jobs.named_filter),
    "detached": (1e-4, Jobs.detached),
    "simulator": (1e-4, Jobs.simulator),
}


def answer(address, kind, variant):
    """Thinned, but with sums that every value is in."""
    with hcov.Client(address, progress=False) as client, warnings.catch_warnings(action="ignore"):
        values = np.ravel(KINDS[kind][1](Jobs(client, variant)), order="K")
    starts = np.arange(0, values.size, values.size // 5000 + 1)
    return np.add.reduceat(values, starts)


def alone(server, kind):
    """Its answers, and the most memory that the server counted for it."""
    with ThreadPoolExecutor(1) as pool, hcov.Client(server.address) as watcher:
        answers, peak = [pool.submit(answer, server.address, kind, v) for v in range(VARIANTS)], 0
        while not answers[-1].done():
            peak = max([peak, *(call.bytes for call in watcher.calls())])
            time.sleep(0.005)
    return [done.result() for done in answers], peak


def repeat(address, kind, first, expected, end):
    """The seconds and the error of each run."""
    runs = []
    with contextlib.ExitStack() as stack:
        if kind in SLOW_READERS:
            address = stack.enter_context(Wire(address, SLOW_BYTES_PER_SECOND)).address
        for variant in itertools.islice(itertools.cycle(range(VARIANTS)), first, None):
            if (start := time.monotonic()) > end:
                break
            error = np.linalg.norm(answer(address, kind, variant) - expected[variant])
            runs.append(
                (
                    time.monotonic() - start,
                    error / np.linalg.norm(expected[variant]),
                    time.monotonic() < end,
                )
            )
    return runs


def main(seconds, log):
    with Hcovd(f"--memory {BUDGET}", log) as server:
        unloaded = {kind: alone(server, kind) for kind in KINDS}
    need = {kind: peak for kind, (_, peak) in unloaded.items()}
    clients = list(KINDS)
    for kind in itertools.cycle(["jacobian", "sample", "project", "matvec on a grid", "matvec"]):
        if sum(map(need.get, clients)) >= 5 * BUDGET:
            break
        clients.append(kind)
    print(f"{len(clients)} clients ask for {sum(map(need.get, clients)) / BUDGET:.1f} budgets")

    log.write_text("")
    faults, runs = [], collections.defaultdict(list)
    pool = ProcessPoolExecutor(len(clients), multiprocessing.get_context("spawn"))
    with Hcovd(f"--memory {BUDGET}", log) as server, pool:
        end = time.monotonic() + seconds
        running = [
            (kind, pool.submit(repeat, server.address, kind, number, unloaded[kind][0], end))
            for number, kind in enumerate(clients)
        ]
        for kind, client in running:
            try:
                runs[kind] += client.result()
            except hcov.Error as error:
                faults.append(f"{kind}: {error!r}")
        peak = server.memory("VmHWM")

    print(f"{'job':20}  MiB  runs  longest, s  largest difference")
    for kind, (tolerance, _) in KINDS.items():
        times, errors, in_time = np.reshape(runs[kind] or [np.nan, np.nan, 0], (-1, 3)).T
        print(
            f"{kind:20} {need[kind] / MIB:4.0f} {len(times):5} {times.max():11.1f}",
            f"{errors.max():9.0e}",
        )
        if not errors.max() <= tolerance:
            faults.append(f"{kind}: it differs from its unloaded answer")
        if not in_time.any():
            faults.append(f"{kind}: it had no turn")
    print(dict(collections.Counter(json.loads(line).get("status") for line in log.open())))
    print(f"peak {peak / MIB:.0f} MiB, {peak / BUDGET:.3f} of the budget")
    if peak > 1.1 * BUDGET:
        faults.append("the server passed its budget by more than a tenth")
    if need[LARGEST] < 0.75 * BUDGET:
        faults.append("the largest job is too small to show anything")
    return "\n".join(faults) or 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(main(int(sys.argv[1]), Path(folder, "log")))
