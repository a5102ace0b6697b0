"""Chooses a kernel for satellite temperatures by likelihood, then scores it once on a test set.

    python examples/heaton.py DATA --out heaton

DATA holds train.csv and test.csv, each with a header and the columns lon, lat, temperature. They
are the MODIS land-surface temperatures of Heaton et al. (2019), "A case study competition among
methods for analyzing large spatial data", JABES 24. Longitude and latitude are taken as planar.
It needs NumPy and SciPy.
"""

from pathlib import Path

import numpy as np
from scipy.stats import norm
from study import Study, Table, parse_options, read_table

# Where each search begins.
KERNELS = {
    "isotropic": "exponential(length=0.1,variance=5)",
    "anisotropic": "exponential(length=[0.15,0.1],angle=0,variance=5)",
    "two-scale": "matern(nu=1.5,length=0.02,variance=1.5)+exponential(length=0.3,variance=3)",
}
TRAINING = "--sites train.npy:1,2 --obs train.npy:3 --drift linear"


def choose(study: Study) -> str:
    """Of the fits that have run, that with the highest likelihood. The test set has no say."""
    likelihoods = {
        name: study.report(name)["log_likelihood"] for name in KERNELS if study.has(name)
    }
    if not likelihoods:
        raise SystemExit("run a fit first")
    for name, likelihood in likelihoods.items():
        print(f"{name:<12}{likelihood:14.2f}  {study.fitted(name)}")
    return max(likelihoods, key=lambda name: likelihoods[name])


def scores(truth: Table, mean: Table, deviation: Table) -> dict[str, float]:
    error = truth - mean
    z = error / deviation
    # The continuous ranked probability score of a normal forecast.
    crps = deviation * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    return {
        "MAE": float(np.abs(error).mean()),
        "RMSE": float(np.sqrt(np.mean(error**2))),
        "CRPS": float(crps.mean()),
        "coverage": float(np.mean(np.abs(z) <= norm.ppf(0.975))),
    }


def score(study: Study, path: Path) -> None:
    winner = choose(study)
    test = read_table(path)
    study.keep("targets", test[:, :2])
    study.run("score", f"krige {TRAINING} {study.fitted(winner)} --points targets.npy --variance")
    # The test values are measurements, so their intervals include the noise.
    deviation = np.sqrt(study.result("score", "variance") + study.report(winner)["noise"])
    print(f"{winner}, at {len(test)} test points:")
    for name, value in scores(test[:, 2], study.result("score", "mean"), deviation).items():
        print(f"{name:<12}{value:.4f}")


def main() -> None:
    options = parse_options(
        "Fit and score kernels on the data of Heaton et al. (2019).",
        "the folder of train.csv and test.csv",
        [*KERNELS, "score"],
    )
    study = Study(options.bin, options.out)
    study.keep("train", read_table(options.data / "train.csv", options.every))
    for step in options.steps:
        if step == "score":
            score(study, options.data / "test.csv")
        else:
            held = "--fix nu" if "matern" in KERNELS[step] else ""
            study.run(step, f"fit {TRAINING} --kernel {KERNELS[step]} {held}")


if __name__ == "__main__":
    main()
