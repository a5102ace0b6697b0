"""W10: exact kriging of Heaton's land-surface temperatures, with the variance."""

import sys
from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from bench.crosswell import Array
from bench.measure import ROOT, Command, Setup, measure
from bench.report import Row

DATA = ROOT.parent / "shared/data/heaton"
LENGTH, VARIANCE, NOISE, TOLERANCE = 0.12, 5.57, 0.01, 1e-6
EXACT_SCORES = np.array([1.1777, 1.6316])  # MAE and RMSE, to the digits that come with the data.


def _table(name: str) -> Array:
    return np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1)


def _dense_answer(train: Array, targets: Array) -> Array:
    """A row of mean and variance per target, from the saddle-point system."""
    sites = train[:, :2]

    def columns(points: Array) -> Array:
        drift = np.column_stack([np.ones(len(points)), points - sites.mean(axis=0)])
        return np.vstack([VARIANCE * np.exp(-cdist(sites, points) / LENGTH), drift.T])

    left = columns(sites)
    system = np.hstack([left, np.vstack([left[-3:].T, np.zeros((3, 3))])])
    system[np.diag_indices(len(sites))] += NOISE
    right = columns(targets)
    weights = scipy.linalg.solve(system, right, overwrite_a=True)
    return np.column_stack([train[:, 2] @ weights[:-3], VARIANCE - (weights * right).sum(axis=0)])


def _krige(setup: Setup, train: Array, targets: Array) -> Command:
    command: list[str] = [str(setup.programs / "hcov"), "krige"]
    for name, values in {"sites": train[:, :2], "obs": train[:, 2], "points": targets}.items():
        path = setup.scratch / f"heaton_{name}.npy"
        np.save(path, values)
        command += [f"--{name}", str(path)]
    command += ["--kernel", f"exponential(length={LENGTH},variance={VARIANCE})"]
    command += ["--noise", str(NOISE), "--drift", "linear", "--variance", "--tol", str(TOLERANCE)]
    return [*command, "--out", setup.scratch / "heaton"]


def run(setup: Setup) -> Iterator[Row]:
    if not DATA.is_dir():
        print(f"W10 is skipped: {DATA} is missing", file=sys.stderr)
        return
    stride = round(1 / setup.fraction)
    train, test = _table("train")[::stride], _table("test")[::stride]
    cost = measure(_krige(setup, train, test[:, :2]))
    mean, variance = (np.load(setup.scratch / f"heaton/{n}.npy") for n in ("mean", "variance"))
    scores = np.array(
        [np.abs(mean - test[:, 2]).mean(), np.sqrt(np.mean((mean - test[:, 2]) ** 2))]
    )

    errors = {}
    if stride == 1:
        table = _table("exact")
        rows, exact = table[:, 0].astype(int), table[:, 1:]
        errors["scores"] = float(np.maximum(np.abs(scores - EXACT_SCORES).max() - 5e-5, 0))
    else:
        rows = np.arange(0, len(test), 1 + len(test) // 500)
        exact = _dense_answer(train, test[rows, :2])
    errors["mean"] = float(np.sqrt(np.mean((mean[rows] - exact[:, 0]) ** 2)) / mean.std())
    errors["variance"] = float(np.abs(variance[rows] - exact[:, 1]).max() / VARIANCE)
    note = f"MAE {scores[0]:.4f}, RMSE {scores[1]:.4f}"
    yield Row("hcov, cold", cost, None, errors, TOLERANCE, note)
