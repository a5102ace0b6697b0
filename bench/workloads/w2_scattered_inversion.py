"""W2: W1's rays, with each cell's centre moved at random, under an exponential prior.

FFT no longer applies, so there is no peer. Errors are against direct sums at a random sample of the
unknowns.
"""

from collections.abc import Iterator

import numpy as np
from scipy.io import mmwrite

from bench import crosswell
from bench.inversion import run_invert
from bench.measure import Command, Setup
from bench.reference import direct_sums
from bench.reference.posterior import TOLERANCE
from bench.report import Row

SAMPLES = 5000


def run(setup: Setup) -> Iterator[Row]:
    survey = crosswell.Survey.scaled(setup.fraction)
    points, operator = survey.jittered_centres(), survey.operator()
    data = survey.travel_times(points, 1)
    points_path, operator_path = setup.scratch / "points.npy", setup.scratch / "operator.mtx"
    np.save(points_path, points)
    mmwrite(operator_path, operator, precision=17)
    kernel = f"exponential(length={crosswell.LENGTH:g})"
    model: Command = ["--points", points_path, "--kernel", kernel, "--operator", operator_path]

    cost, out = run_invert(setup, model, data[:, 0], "w2_cold")
    sample = np.random.default_rng(3).permutation(len(points))[:SAMPLES]
    exact = direct_sums.invert(setup, points, operator, data, points[sample])
    yield Row("hcov, cold", cost, None, exact.errors_of(out, unknowns=sample), TOLERANCE)
