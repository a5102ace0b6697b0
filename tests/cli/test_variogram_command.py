"""`hcov variogram`."""

import csv

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.distance import cdist


def test_a_fitted_model_passes_through_the_dots(hcov):
    rng = np.random.default_rng(0)
    sites = rng.random((900, 2))
    covariance = np.exp(-cdist(sites / [0.1, 0.03], sites / [0.1, 0.03])) + 0.1 * np.eye(900)
    np.save("sites.npy", sites)
    np.save("y.npy", np.linalg.cholesky(covariance) @ rng.standard_normal(900))
    run = hcov(
        "variogram --sites sites.npy --obs y.npy --angles 0,90 --angle-tolerance 15 --max-lag 0.15 "
        "--bins 5 --kernel exponential(length=[1,1]) --fit --plot"
    )
    with open("out/variogram.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["direction"] for row in rows] == ["0"] * 5 + ["90"] * 5
    found, model = (
        np.array([float(row[name]) for row in rows]) for name in ("semivariance", "model")
    )
    np.testing.assert_allclose(found, model, rtol=0.3)
    assert found[1] < 0.8 * found[6]
    assert run.report["noise"] == pytest.approx(0.1, abs=0.06)
    with Image.open("out/variogram.png") as picture:
        assert {(44, 98, 160), (213, 94, 0)} <= {
            colour for _, colour in picture.convert("RGB").getcolors(1 << 20)
        }


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--fit", "--fit needs --kernel"),
        ("--angles z", "--angles: 'z'"),
        ("--max-lag 0", "--max-lag: 0"),
    ],
)
def test_refusals(hcov, options, cause):
    np.save("sites.npy", np.eye(3, 2))
    np.save("y.npy", np.arange(3.0))
    assert cause in hcov(f"variogram --sites sites.npy --obs y.npy {options}", status=2).stderr
