"""R1: matrix-free inversion of 50,000 crosswell rays on 256 by 256 cells; exponential prior.

H Q Hᵀ would take 20 GB. The error is against SciPy's iteration, carried to a residual of 1e-11.
"""

import math
from collections.abc import Iterator

import numpy as np

from bench import crosswell
from bench.measure import Command, Setup, measure
from bench.reference import scipy_cg
from bench.reference.posterior import TOLERANCE
from bench.report import Row


def run(setup: Setup) -> Iterator[Row]:
    side = math.sqrt(setup.fraction)
    survey = scipy_cg.DenseSurvey(cells=round(256 * side), density=round(50 * side))
    times = crosswell.times(survey.operator(), crosswell.slowness(survey.centres()))
    times += np.random.default_rng(3).normal(0.0, math.sqrt(scipy_cg.NOISE), len(times))
    rays, data, out = (setup.scratch / name for name in ("r1_rays.npy", "r1_times.npy", "r1"))
    np.save(rays, survey.rays())
    np.save(data, times)

    peer, exact = scipy_cg.baseline(setup, survey, data)
    yield Row("SciPy, FFT and two-level CG", peer)

    kernel = f"exponential(length={crosswell.LENGTH:g})"
    model: Command = [survey.grid_option, "--kernel", kernel, "--rays", rays]
    request: Command = ["--obs", data, "--noise", str(scipy_cg.NOISE), "--out", out]
    cost = measure([setup.programs / "hcov", "invert", *model, *request])
    errors = {"mean": scipy_cg.mean_error(np.load(out / "mean.npy"), exact)}
    yield Row(f"hcov, cold, {len(times):,} rays", cost, peer, errors, TOLERANCE)
