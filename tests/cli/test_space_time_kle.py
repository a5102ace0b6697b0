import numpy as np
import pytest

from tests.cli.kronecker import make_prior


def save_weights(kind, prior):
    rng = np.random.default_rng(8)
    weights = np.kron(rng.uniform(1, 5, len(prior.time)), rng.uniform(1, 5, len(prior.space)))
    if kind == "none":
        return "", np.ones(prior.size)
    if kind == "mixed":
        weights *= rng.uniform(1, 1.001, prior.size)
    np.save("w.npy", weights)
    return "--weights w.npy", weights


def eigenvalues(prior, weights):
    return np.linalg.eigvalsh(prior.matrix * np.sqrt(np.outer(weights, weights)))[::-1]


def assert_modes(run, prior, weights, exact, count):
    values, modes = run["eigenvalues"], run["modes"]
    np.testing.assert_allclose(values, exact[:count], rtol=0, atol=1e-6 * exact[0])
    np.testing.assert_allclose(modes.T * weights @ modes, np.eye(count), atol=1e-9)
    products = np.column_stack([prior.multiply(weights * mode) for mode in modes.T])
    residuals = np.sqrt(weights @ (products - modes * values) ** 2) / exact[0]
    assert residuals.max() <= 1e-6
    assert (residuals <= 1.5 * np.array(run.report["residuals"]) + 1e-13).all()
    leads = (np.abs(modes) >= 0.6 * np.abs(modes).max(axis=0)).argmax(axis=0)
    assert (modes[leads, np.arange(count)] > 0).all()
    assert run.report["total_variance"] == pytest.approx(exact.sum(), rel=1e-10)
    assert run.report["captured"] == pytest.approx(exact[:count].sum() / exact.sum(), abs=1e-6)
    assert run.report["warnings"] == []


@pytest.mark.parametrize(
    ("time", "scale", "kind"),
    [
        ("exponential", "none", "none"),
        ("gaussian", "separable", "separable"),
        ("explicit", "separable_zeros", "separable"),
        ("identity", "none", "none"),
        ("exponential", "mixed_zeros", "separable"),
        ("explicit", "separable", "mixed"),
    ],
)
def test_by_count_and_by_energy(hcov, time, scale, kind):
    prior = make_prior(9, 60, time, scale)
    option, weights = save_weights(kind, prior)
    exact = eigenvalues(prior, weights)
    assert_modes(hcov(f"kle {prior.options} {option} --modes 20"), prior, weights, exact, 20)
    count = np.searchsorted(np.cumsum(exact), 0.7 * exact.sum()) + 1
    assert_modes(hcov(f"kle {prior.options} {option} --energy 0.7"), prior, weights, exact, count)


def test_all_modes(hcov):
    prior = make_prior(3, 5)
    ones = np.ones(15)
    for extent in "--modes 15", "--energy 1":
        assert_modes(
            hcov(f"kle {prior.options} {extent}"), prior, ones, eigenvalues(prior, ones), 15
        )


@pytest.mark.parametrize(
    ("times", "points", "time", "method"),
    [(3, 1200, "gaussian", "h2"), (450, 4, "exponential", "auto"), (450, 4, "identity", "auto")],
)
def test_more_modes_of_a_factor_than_it_starts_with(hcov, times, points, time, method):
    prior = make_prior(times, points, time)
    exact = np.sort(np.kron(np.linalg.eigvalsh(prior.time), np.linalg.eigvalsh(prior.space)))[::-1]
    run = hcov(f"kle {prior.options} --modes 70 --method {method}")
    assert_modes(run, prior, np.ones(prior.size), exact, 70)


def test_products_fit_where_the_general_method_does_not(hcovd):
    server = hcovd("--memory 200MiB")
    prior = make_prior(400, 400, scale="separable")
    assert server.hcov(f"kle {prior.options} --modes 40")["modes"].shape == (160000, 40)
    assert "memory" in server.hcov(f"kle {prior.options} --energy 0.99", status=None).stderr
    prior = make_prior(400, 400, scale="mixed")
    assert "memory" in server.hcov(f"kle {prior.options} --modes 40", status=None).stderr


def test_weights_must_be_positive(hcov):
    prior = make_prior(3, 5)
    np.save("w.npy", np.kron([1.0, 0, 2], np.ones(5)))
    assert "weights" in hcov(f"kle {prior.options} --modes 2 --weights w.npy", status=2).stderr
