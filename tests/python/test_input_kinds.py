"""Whatever users hold gives the answer of its plain copy, or an error."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import hcov
from tests.cli import dense
from tests.python.cases import KERNEL, Scattered

pytestmark = pytest.mark.usefixtures("client")

POINTS = np.array([[0, 0], [1, 0], [0, 2], [3, 1]])
MATRIX = dense.exponential(POINTS, 2)
X = np.array([[1, 2, 3], [4, 5, 6], [7, 8, 9], [1, 0, 2]])
Q = hcov.Covariance(POINTS, "exponential(length=2)")

FORMS = {
    "list": lambda a: a.tolist(),
    "uint8": lambda a: a.astype(np.uint8),
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "objects": lambda a: a.astype(object),
    "fortran": lambda a: np.asfortranarray(a, dtype=float),
    "strided": lambda a: np.repeat(a.astype(float), 2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1].astype(float)[::-1],
    "unmasked": np.ma.array,
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a, dtype="Int64"),
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "lil": sparse.lil_array,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_a_matrix(form):
    q = hcov.Covariance(form(POINTS), "exponential(length=2)")
    np.testing.assert_allclose(q @ form(X), MATRIX @ X)
    np.testing.assert_allclose(q.solve(form(X)), np.linalg.solve(MATRIX, X), atol=1e-6)
    np.testing.assert_allclose(q.project(form(X.T)), X.T @ MATRIX @ X)


def test_repeated_and_unsorted_sparse_entries():
    matrix = sparse.csr_array(([1, 2, 4], [3, 0, 3], [0, 3]), shape=(1, 4))
    row = np.array([2, 0, 0, 5])
    np.testing.assert_allclose(Q.project(matrix), [[row @ MATRIX @ row]])


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 3, 2],
        [1, np.ma.masked, 3, 2],
        np.ma.masked_equal([1, -999, 3, 2], -999),
        pd.Series([1, pd.NA, 3, 2], dtype="Int64"),
        pd.Series([1, pd.NA, 3, 2], dtype=object),
        pd.DataFrame({"head": [1, np.nan, 3, 2]}),
    ],
)
def test_missing_observations_are_dropped_with_a_warning(values):
    noise = np.ma.masked_equal([0.1, 0, 0.1, 0.1], 0)
    with pytest.warns(hcov.ServerWarning, match="missing") as caught:
        mean = hcov.krige(Q, POINTS, values, noise=noise).mean
    assert caught[0].filename == __file__
    h, y = np.eye(4)[[0, 2, 3]], np.array([1, 3, 2])
    np.testing.assert_allclose(
        mean, dense.posterior(MATRIX, h, 0.1 * np.eye(3), y, np.ones((4, 1)))[0]
    )


MASKED = np.ma.masked_equal(X, 5)


@pytest.mark.parametrize(
    "use",
    [
        lambda: Q @ MASKED,
        lambda: MASKED.T @ Q,
        lambda: Q @ list(MASKED),
        lambda: Q.matvec(MASKED[:, 1]),
        lambda: Q.rmatvec(MASKED[:, 1]),
        lambda: Q.matmat(MASKED),
        lambda: Q.solve(MASKED),
        lambda: Q.project(MASKED.T),
        lambda: hcov.Covariance(MASKED, KERNEL) @ X,
    ],
)
def test_values_under_a_mask_are_never_used(use):
    with pytest.raises(hcov.InvalidArgumentError, match="finite"):
        use()


DATES = np.arange("2020-01-01", "2020-01-05", dtype="datetime64[D]")


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: Q @ (1j * X), "x: complex"),
        (lambda: Q @ (1j * X).astype(object), "x: a complex"),
        (lambda: Q.project(sparse.csr_array(1j * X.T)), "left: complex"),
        (lambda: Q.solve(X, noise=1j), "noise: complex"),
        (lambda: Q @ [[1, 2], [3], [4], [5]], "unequal length"),
        (lambda: Q @ ["1", "2", "3", "4"], "x: text"),
        (lambda: Q @ np.ones((4, 1, 1)), "vector or a matrix"),
        (lambda: Q @ np.ones(5), "5"),
        (lambda: Q.solve(X, solver="lu"), "one of auto, direct, iterative"),
        (lambda: Q.solve(X, noise=None), "give 0"),
        (lambda: Q.sample(2.5), "count: 2.5"),
        (lambda: Q.sample(seed=-1), "seed: -1"),
        (lambda: Q.sample(prior_mean=np.ones((2, 2))), "prior_mean: shape"),
        (lambda: Q.eigenmodes(1, energy=0.5), "exactly one"),
        (lambda: hcov.invert(Q, X.T, [1, 2, 3]), "must be a Survey"),
        (lambda: hcov.Survey(Q), "measurement: a Covariance"),
        (lambda: hcov.Survey(X.T, drift=None), '"none"'),
        (lambda: hcov.Grid((1, 0, 5)), "ascending"),
        (lambda: hcov.Grid(0, 1, 5), r"\(lower, upper, cells\)"),
        (lambda: hcov.Covariance(POINTS, "matérn"), "ASCII"),
        (lambda: hcov.Covariance(POINTS, "gausian") @ X, "did you mean 'gaussian'"),
        (lambda: hcov.Covariance(POINTS, KERNEL, method="fast"), "method: 'fast'"),
        (lambda: hcov.Covariance(POINTS, KERNEL, times=[1, 2]), "time_kernel"),
        (lambda: hcov.Covariance(POINTS, KERNEL, times=DATES, time_kernel=KERNEL), "times: dates"),
        (
            lambda: hcov.Covariance(pd.DataFrame({"x": [1], "t": DATES[:1]}), KERNEL),
            "points: dates",
        ),
        (lambda: hcov.Covariance(tuple(POINTS.T), KERNEL), "column_stack"),
        (lambda: hcov.krige(POINTS, POINTS, X[:, 0]), "must be a Covariance"),
        (lambda: Q.matvec(xr.DataArray(X[:, 0], {"x": [4, 3, 2, 1]})), "labelled"),
        (
            lambda: hcov.Covariance(hcov.Grid((0, 1, 3), (0, 1, 2)), KERNEL, scale=np.ones((3, 2))),
            r"flat, or \(2, 3\)",
        ),
        (lambda: -1 * KERNEL, "0 or more"),
    ],
)
def test_refusals_name_their_cause(use, cause):
    with pytest.raises(hcov.InvalidArgumentError, match=cause):
        use()


@pytest.mark.parametrize(
    "use",
    [
        lambda: hcov.kernels.gaussian(lenght=2),
        lambda: hcov.Covariance(POINTS, KERNEL, scales=[1]),
        lambda: hcov.krige(Q, POINTS, X[:, 0], samples=2),
        lambda: hcov.run_filter(Q, X.T, X, nois=2),
        lambda: hcov.connect(tokn="a"),
    ],
)
def test_a_misspelt_option_is_not_ignored(use):
    with pytest.raises(TypeError, match=r"lenght|scales|samples|nois|tokn"):
        use()


def test_later_changes_to_arrays_have_no_effect():
    case = Scattered(seed=3)
    h = sparse.random(5, len(case.x), density=0.5, format="csr", random_state=0)
    ones = np.ones((len(case.x), 1))
    exact = dense.posterior(case.matrix, h.toarray(), np.eye(5), np.zeros(5), ones)[2]
    q, survey = case.covariance(), hcov.Survey(h, noise=1)
    case.points *= 2
    h.data *= 3
    case.check_product(q)
    np.testing.assert_allclose(hcov.posterior_variance(q, survey), exact, rtol=0, atol=1e-4)
    with pytest.raises(ValueError, match="read-only"):
        q.points[0] = 0
    # The same array object, given again, is read again.
    case.matrix **= 2
    case.check_product(case.covariance())
