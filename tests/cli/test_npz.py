from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.cli import dense

MATVEC = "matvec --grid 0:6:6 --kernel exponential --x x.npz"
Q = dense.exponential(dense.centres([(0, 6, 6)]), 1)
X = np.triu(np.arange(24.0).reshape(6, 4) - 5)


@pytest.mark.parametrize("compressed", [True, False])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse(hcov, form, compressed):
    scipy.sparse.save_npz("x.npz", scipy.sparse.coo_array(X).asformat(form), compressed)
    assert dense.relative_error(hcov(MATVEC)["y"], Q @ X) < 1e-12


@pytest.mark.parametrize(
    "matrix",
    [
        scipy.sparse.bsr_array(X, blocksize=(3, 2)),
        scipy.sparse.dia_array((np.arange(1.0, 16).reshape(5, 3).T, [-4, 0, 2]), shape=(6, 4)),
        scipy.sparse.coo_array(X[:, 2]),
        scipy.sparse.csr_array(X[:, 2]),
        scipy.sparse.csr_array((6, 4)),
    ],
)
def test_blocks_padded_diagonals_vectors_and_zeros(hcov, matrix):
    scipy.sparse.save_npz("x.npz", matrix)
    np.testing.assert_allclose(hcov(MATVEC)["y"], Q @ matrix.toarray(), atol=1e-11)


@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [(X @ X.T, "hermitian"), (abs(X @ X.T).astype(np.uint64), "symmetric")],
)
def test_rare_kinds_of_matrix_market(hcov, matrix, symmetry):
    scipy.io.mmwrite("x.mtx", scipy.sparse.coo_array(matrix), symmetry=symmetry)
    assert dense.relative_error(hcov(MATVEC.replace("npz", "mtx"))["y"], Q @ matrix) < 1e-12


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_dense_with_columns(hcov, save):
    save("x.npz", anything=X)
    assert dense.relative_error(hcov(MATVEC + ":2-3")["y"], Q @ X[:, 1:3]) < 1e-12


def test_sparse_operator_gives_the_dense_answer(hcov):
    scipy.sparse.save_npz("h.npz", scipy.sparse.csc_matrix(X.T))
    np.save("y.npy", np.arange(4.0))
    run = hcov(
        "invert --grid 0:6:6 --kernel exponential --operator h.npz --obs y.npy --noise 1 --variance"
    )
    exact = dense.posterior(Q, X.T, np.eye(4), np.arange(4.0), np.ones((6, 1)))
    dense.assert_posterior(run, exact, 1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": b"lil"}, "format 'lil'"),
        ({"indices": [0, 4]}, "'indices' holds 4"),
        ({"indices": [0]}, "'indices' has 1 entries"),
        ({"indptr": [0, 2, 1, 2, 2, 2, 2]}, "must ascend"),
        ({"data": [1, np.inf]}, "row 2, column 4: inf"),
    ],
)
def test_bad_sparse_matrix(hcov, change, words):
    good = {"format": b"csr", "shape": [6, 4], "data": [1, 2], "indices": [0, 3]}
    np.savez("x.npz", **good | {"indptr": [0, 1, 2, 2, 2, 2, 2]} | change)
    assert words in hcov(MATVEC, status=2).stderr


def test_several_arrays_and_damage(hcov):
    np.savez("x.npz", a=X, b=2 * X)
    assert dense.relative_error(hcov(MATVEC + ":b")["y"], 2 * Q @ X) < 1e-12
    assert "the arrays a, b" in hcov(MATVEC, status=2).stderr
    np.savez("x.npz", X)
    whole = Path("x.npz").read_bytes()
    Path("x.npz").write_bytes(whole[:200])
    assert "damaged" in hcov(MATVEC, status=2).stderr
    Path("x.npz").write_bytes(whole[:250] + b"\x55" + whole[251:])
    assert "damaged" in hcov(MATVEC, status=2).stderr
