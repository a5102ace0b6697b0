"""W7: a step of a random-walk filter that returns the mean, for W1's survey on 500×500 cells.

Each side's time is its median step, and leaves out what is done once. The error is the worst of
any step, against the NumPy filter at every cell.
"""

import json
from collections.abc import Iterator

import numpy as np

from bench import crosswell
from bench.measure import Command, Cost, Setup, measure, serve
from bench.reference import numpy_kalman
from bench.reference.posterior import TOLERANCE
from bench.report import Row


def run(setup: Setup) -> Iterator[Row]:
    survey = crosswell.Survey.scaled(setup.fraction / 4)
    series = survey.travel_times(survey.centres(), numpy_kalman.STEPS).T
    peer, means = numpy_kalman.baseline(setup, survey)
    yield Row("NumPy, algorithm 14", peer)

    rays, observations = setup.scratch / "rays.npy", setup.scratch / "w7.npy"
    np.save(rays, crosswell.rays())
    model: Command = [survey.grid_option, "--kernel", f"gaussian(length={crosswell.LENGTH:g})"]
    given: Command = ["--noise", str(crosswell.NOISE), "--prior-mean", str(numpy_kalman.PRIOR_MEAN)]
    requests, commands, errors = [], [], []
    with serve(setup) as server:
        command: Command = [setup.programs / "hcov", "filter"]
        name: Command = ["w7", "--server", server.address]
        measure([*command, "create", *name, *model, "--rays", rays, *given])
        for step, (data, exact) in enumerate(zip(series, means, strict=True)):
            np.save(observations, data)
            out = setup.scratch / f"w7_{step}"
            cost = measure([*command, "step", *name, "--obs", observations, "--out", out])
            commands.append(cost.seconds)
            requests.append(json.loads((out / "report.json").read_text())["seconds"]["total"])
            error = np.load(out / "mean.npy") - exact
            errors.append(np.linalg.norm(error) / np.linalg.norm(exact - exact.mean()))
        server_bytes = server.peak_bytes()
    for label, seconds in (("a step on hcovd", requests), ("with the program's start", commands)):
        cost = Cost(float(np.median(seconds)), server_bytes)
        yield Row(f"hcov, {label}", cost, peer, {"mean": float(np.max(errors))}, TOLERANCE)
