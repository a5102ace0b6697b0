"""The general product, and matrices in pieces."""

import numpy as np
import pytest
import scipy.sparse

from tests.cli import dense

AXES = [(0, 12, 70), (0, 8, 45)]
MODEL = f"{dense.grid_option(AXES)} --kernel exponential(length=2,variance=3)"


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(1)
    a = rng.uniform(size=(30, 3150)) * (rng.uniform(size=(30, 3150)) < 0.2)
    b = rng.standard_normal((7, 3150))
    return dense.exponential(dense.centres(AXES), 2, 3), a, b


def save_pieces(option, matrix, cuts):
    names = []
    for i, piece in enumerate(np.split(matrix, cuts)):
        names.append(f"{option} piece{i}.npz")
        scipy.sparse.save_npz(f"piece{i}.npz", scipy.sparse.csr_matrix(piece))
    return " ".join(names)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("fft", 1e-11), ("h2", 1e-3), ("h2", 1e-7), ("h", 1e-4)]
)
def test_estimate_covers_the_error(hcov, problem, method, tolerance):
    q, a, b = problem
    np.save("b.npy", b)
    left = save_pieces("--left", a, [11])
    run = hcov(f"project {MODEL} {left} --right b.npy --method {method} --tol {tolerance}")
    error = dense.relative_error(run["product"], a @ q @ b.T)
    assert run.report["method"] == method
    assert error <= max(run.report["error_estimate"], 1e-14) <= tolerance
    assert run.stderr == ""


def test_without_right_it_is_symmetric(hcov, problem):
    q, a, _ = problem
    product = hcov(f"project {MODEL} {save_pieces('--left', a, [])} --method h2")["product"]
    assert dense.relative_error(product, a @ q @ a.T) <= 1e-6
    assert (product == product.T).all()


def test_where_an_operator_is_cut_does_not_matter(hcovd, problem):
    q, a, _ = problem
    y = np.arange(30.0)
    np.save("y.npy", y)
    mean = dense.posterior(q, a, np.eye(30), y, np.ones((len(q), 1)))[0]
    server = hcovd()
    line = f"invert {MODEL} --obs y.npy --noise 1"
    for cuts, outcome in [([10, 11], "built"), ([], "memory"), ([20], "memory")]:
        run = server.hcov(f"{line} {save_pieces('--operator', a, cuts)}")
        assert dense.relative_error(run["mean"], mean) <= 1e-4
        assert run.report["cache"] == outcome
    assert (
        server.hcov(f"{line} --operator piece1.npz --operator piece0.npz").report["cache"]
        == "built"
    )


def test_a_piece_of_another_width_is_named(hcov, problem):
    np.save("narrow.npy", np.ones((2, 5)))
    left = save_pieces("--left", problem[1], [])
    assert (
        "narrow.npy has 2 rows"
        in hcov(f"project {MODEL} {left} --left narrow.npy", status=2).stderr
    )


def test_a_vector_is_one_row(hcov, problem):
    q, _, b = problem
    np.save("row.npy", b[0])
    assert hcov(f"project {MODEL} --left row.npy")["product"] == pytest.approx([b[0] @ q @ b[0]])


def test_a_space_time_product_needs_no_block_of_whole_vectors(hcovd):
    """600 vectors of these unknowns would take 2.4 GB."""
    rng = np.random.default_rng(2)
    scale = rng.uniform(0.5, 2, 500_000)
    picked = rng.choice(len(scale), 600, replace=False)
    np.save("scale.npy", scale)
    np.save("t.npy", np.arange(500))
    left = scipy.sparse.csr_matrix((np.ones(600), (np.arange(600), picked)), (600, len(scale)))
    scipy.sparse.save_npz("a.npz", left)
    run = hcovd("--memory 1GiB").hcov(
        "project --grid 0:1000:1000 --kernel exponential(length=200) --times t.npy "
        "--time-kernel exponential(length=50) --scale scale.npy --left a.npz"
    )
    times, points = np.divmod(picked[:, None], 1000)
    exact = dense.exponential(times, 50) * dense.exponential(points, 200)
    assert dense.relative_error(run["product"], scale[picked, None] * exact * scale[picked]) < 1e-12
