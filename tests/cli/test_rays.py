import numpy as np
import pytest
import scipy.io

from tests.cli import dense


@pytest.mark.parametrize(
    "axes", [[(-1, 2, 9), (0, 3, 14)], [(-1, 2, 5), (0, 3, 6), (0.5, 2, 7)]], ids=["2-D", "3-D"]
)
def test_operator_coverage_and_times(hcov, axes):
    rng = np.random.default_rng(4)
    rays = rng.uniform(0.5, 2, (25, 2 * len(axes)))
    exact = dense.ray_lengths(axes, rays)
    field = rng.uniform(1, 2, exact.shape[1])
    np.savetxt("rays.txt", rays)
    np.save("field.npy", field)
    run = hcov(f"rays {dense.grid_option(axes)} --rays rays.txt --field field.npy")
    np.testing.assert_allclose(scipy.io.mmread("out/operator.mtx").toarray(), exact, atol=1e-12)
    np.testing.assert_allclose(run["coverage"], exact.sum(axis=0), atol=1e-12)
    np.testing.assert_allclose(run["times"], exact @ field)


def test_crosswell_survey(hcov):
    run = hcov("rays --grid 0:7:7,0:12:5 --crosswell 2,3")
    expected = [[0, source, 7, receiver] for source in (3, 9) for receiver in (2, 6, 10)]
    np.testing.assert_allclose(run["rays"], expected)


def test_noise_is_seeded_and_has_the_deviation_asked_for(hcov):
    np.save("zero.npy", np.zeros(4))
    line = "rays --grid 0:1:2,0:1:2 --crosswell 100,100 --field zero.npy --noise-sd 0.5 --seed"
    first, again, other = (hcov(f"{line} {seed}")["times"] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.05
    assert (first.mean(), first.std()) == pytest.approx((0, 0.5), abs=0.02)
