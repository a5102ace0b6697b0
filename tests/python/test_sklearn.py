"""The regressor, against scikit-learn's own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import hcov
from hcov.sklearn import Regressor

pytestmark = pytest.mark.usefixtures("client")

KERNEL = "matern(nu=1.5,length=[0.3,0.15],variance=2)"


def data(count, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((count, 2))
    return X, np.sin(7 * X[:, 0]) * np.cos(9 * X[:, 1]) + 0.1 * rng.standard_normal(count)


def ours(**options):
    return Regressor(KERNEL, **{"noise": 0.01, "drift": "none", "optimize": False} | options)


def theirs(alpha=0.01):
    return GaussianProcessRegressor(2 * Matern([0.3, 0.15], nu=1.5), alpha=alpha, optimizer=None)


@pytest.mark.parametrize("noise", [0.01, np.linspace(0.01, 0.1, 2500)], ids=["one", "each"])
def test_compressed_predictions_match(noise):
    (X, y), (targets, _) = data(2500), data(200, seed=1)
    model = ours(noise=noise, method="h2", tolerance=1e-6).fit(X, y)
    mean, covariance = theirs(noise).fit(X, y).predict(targets, return_cov=True)
    assert np.linalg.norm(model.predict(targets) - mean) <= 1e-6 * np.linalg.norm(mean)
    _, std = model.predict(targets, return_std=True)
    np.testing.assert_allclose(std**2, np.diag(covariance), rtol=0, atol=2e-6)
    _, found = model.predict(targets, return_cov=True)
    np.testing.assert_allclose(found, covariance, rtol=0, atol=2e-6)


def test_a_drift_is_estimated_and_a_known_mean_is_used():
    X, y = data(50)
    plane = ours(drift="linear").fit(X, 3 + X @ [2, -1])
    assert list(plane.drift_.values()) == pytest.approx([3, 2, -1])
    assert plane.predict([[10, 10]]) == pytest.approx([13])
    expected = theirs().fit(X, y - 5).predict(X + 0.2) + 5
    assert ours(prior_mean=5).fit(X, y).predict(X + 0.2) == pytest.approx(expected, abs=1e-4)


def test_the_optimum_matches():
    X, y = data(200)
    model = Regressor("matern(nu=1.5)", drift="none", fixed="nu").fit(X, y)
    peer = GaussianProcessRegressor(ConstantKernel() * Matern(0.3, nu=1.5) + WhiteKernel(0.01))
    peer.fit(X, y)
    found = [model.optimum_.parameters[name].value for name in ("variance", "length", "noise")]
    assert found == pytest.approx(np.exp(peer.kernel_.theta), rel=0.01)
    assert model.optimum_.log_likelihood == pytest.approx(
        peer.log_marginal_likelihood_value_, abs=1e-3
    )
    assert model.predict(X[:20] + 0.01) == pytest.approx(peer.predict(X[:20] + 0.01), abs=1e-3)
    assert model.kernel == "matern(nu=1.5)"


def test_draws_have_the_posterior_moments():
    (X, y), (targets, _), count = data(15), data(6, seed=1), 4000
    model = ours().fit(X, y)
    mean, covariance = theirs().fit(X, y).predict(targets, return_cov=True)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), model.sample_y(targets, count) - mean[:, None]
    )
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(6)).max() < 4 * np.sqrt(2 / count)
    first = model.sample_y(targets)
    assert first.shape == (6, 1)
    assert model.sample_y(targets) == pytest.approx(first)
    assert model.sample_y(targets, random_state=1) != pytest.approx(first)


def test_a_search_over_a_pipeline_scores_as_theirs_does():
    X, y = data(120)
    levels = [1e-3, 0.03, 1.0]

    def search(model, name):
        pipeline = make_pipeline(StandardScaler(), model)
        return GridSearchCV(pipeline, {name: levels}, cv=3, error_score="raise").fit(X, y)

    found = search(ours(), "regressor__noise").cv_results_["mean_test_score"]
    expected = search(theirs(), "gaussianprocessregressor__alpha").cv_results_["mean_test_score"]
    assert found == pytest.approx(expected, abs=1e-5)


def test_a_fitted_model_is_independent_of_its_inputs_and_survives_pickling(client):
    X, y = data(60)
    model = Regressor(
        hcov.kernels.exponential(length=0.3), noise=0.01, fixed="noise", client=client
    ).fit(X, y)
    targets = X[:5] + 0.01
    expected = model.predict(targets)
    assert clone(model).fit(X, y).predict(targets) == pytest.approx(expected)
    X[:], y[:] = 0, 0
    model.set_params(drift="linear", lonlat=True)
    assert pickle.loads(pickle.dumps(model)).predict(targets) == pytest.approx(expected)


def test_bad_input_is_refused():
    X, y = data(20)
    model = ours().fit(pd.DataFrame(X, columns=["x", "y"]), y)
    with pytest.raises(ValueError, match="same order"):
        model.predict(pd.DataFrame(X, columns=["y", "x"]))
    with pytest.raises(ValueError, match="at most one"):
        model.predict(X, return_std=True, return_cov=True)
    with pytest.raises(ValueError, match="NaN"):
        ours().fit(X, np.ma.masked_greater(y, 0))
    with pytest.raises(hcov.Error, match="noise"):
        model.set_params(noise=0).fit(np.vstack([X, X]), np.tile(y, 2))
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.filterwarnings("ignore::hcov.ServerWarning")
@parametrize_with_checks([Regressor(noise=0.01, optimize=False), Regressor()])
def test_estimator_checks(estimator, check):
    check(estimator)
