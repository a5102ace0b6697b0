"""W1: crosswell inversion, mean and variance, on a million grid cells under a Gaussian prior.

Errors are against the SciPy baseline at every cell. Both speed-ups are against its whole time.
"""

from collections.abc import Iterator

import numpy as np

from bench import crosswell
from bench.inversion import run_invert
from bench.measure import Command, Cost, Setup, serve
from bench.reference import scipy_fft
from bench.reference.posterior import TOLERANCE
from bench.report import Row


def run(setup: Setup) -> Iterator[Row]:
    survey = crosswell.Survey.scaled(setup.fraction)
    data = survey.travel_times(survey.centres(), scipy_fft.DATA_SETS).T
    rays = setup.scratch / "rays.npy"
    np.save(rays, crosswell.rays())
    kernel = f"gaussian(length={crosswell.LENGTH:g})"
    model: Command = [survey.grid_option, "--kernel", kernel, "--rays", rays]

    peer, exact = scipy_fft.baseline(setup)
    yield Row("SciPy, FFT", peer)

    cost, out = run_invert(setup, model, data[0], "w1_cold")
    yield Row("hcov, cold", cost, peer, exact.errors_of(out), TOLERANCE)

    with serve(setup) as server:
        remote = [*model, "--server", server.address]
        runs = [run_invert(setup, remote, times, f"w1_{i}") for i, times in enumerate(data)]
        server_bytes = server.peak_bytes()
    # The first request warms the server. Of the rest: the median time and the worst errors.
    seconds = float(np.median([cost.seconds for cost, _ in runs[1:]]))
    errors = [exact.errors_of(out, i) for i, (_, out) in enumerate(runs)][1:]
    worst = {name: float(np.max([each[name] for each in errors])) for name in errors[0]}
    yield Row("hcov, new data on a warm hcovd", Cost(seconds, server_bytes), peer, worst, TOLERANCE)
