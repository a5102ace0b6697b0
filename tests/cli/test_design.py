import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from PIL import Image
from scipy.spatial.distance import cdist

from tests.cli import dense
from tests.programs import BIN, ROOT, environment
from tests.service.team import listed

AXES = [(0, 8, 64), (-4, 1, 40)]
GRID = dense.grid_option(AXES)
POINTS = dense.centres(AXES)
TRUTH = 2 + np.sin(POINTS[:, 0]) * np.cos(POINTS[:, 1])
CONSTANT = np.ones((len(POINTS), 1))
EXPONENTIAL = f"{GRID} --kernel exponential(length=2,variance=0.8)"
SURVEY = "--rays rays.npy --candidate labels.npy"
SMALL = "--grid 0:2:2,0:2:2 --kernel exponential"

# Candidates of different sizes, with their rows shuffled together.
RNG = np.random.default_rng(6)
LABELS = RNG.permutation(np.repeat([40, 7, -2, 12, 13], [30, 12, 25, 18, 20]))
RAYS = RNG.uniform([0, -4, 0, -4], [8, 1, 8, 1], (len(LABELS), 4))
H = dense.ray_lengths(AXES, RAYS)


@pytest.fixture(autouse=True)
def _files(_in_scratch_folder):
    np.save("rays.npy", RAYS)
    np.save("labels.npy", LABELS)
    np.save("truth.npy", TRUTH)


@pytest.fixture(scope="module")
def q():
    return dense.exponential(POINTS, 2, 0.8)


def exact_scores(q, r, x=CONSTANT, prior_mean=0.0):
    """A row per candidate: label, mean variance, relative error, and the scales of their errors."""
    r = r * np.eye(len(H)) if np.ndim(r) < 2 else r
    table = []
    for label in np.unique(LABELS):
        own = label == LABELS
        mean, _, variance = dense.posterior(
            q, H[own], r[own][:, own], H[own] @ TRUTH, x, prior_mean
        )
        variation = np.linalg.norm(mean - mean.mean()) / np.linalg.norm(TRUTH)
        error = dense.relative_error(mean, TRUTH)
        table.append([label, variance.mean(), error, q[0, 0] or variance.max(), variation])
    return np.array(table)


def check_both_scores(hcov, options, exact, tolerance=1e-4, with_truth=""):
    for column, more in [(1, ""), (2, f"--truth truth.npy {with_truth}")]:
        run = hcov(f"design {options} --tol {tolerance} {more}")
        assert run.report["warnings"] == []
        assert run.report["error_estimate"] <= tolerance
        assert run["scores"][:, 0].tolist() == exact[:, 0].tolist()
        assert (
            abs(run["scores"][:, 1] - exact[:, column]) <= tolerance * exact[:, column + 2]
        ).all()
        ranking = exact[exact[:, column].argsort(), 0]
        assert re.findall(r"candidate (\S+):", run.stdout) == [f"{label:g}" for label in ranking]
    return run


@pytest.mark.parametrize("method", ["fft", "h2"])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_scores(hcov, q, method, tolerance):
    options = f"{EXPONENTIAL} {SURVEY} --noise 0.01 --method {method}"
    run = check_both_scores(hcov, options, exact_scores(q, 0.01), tolerance)
    assert run.report["method"] == method


@pytest.mark.parametrize("method", ["fft", "h2"])
def test_a_generalized_covariance(hcov, method):
    options = f"{GRID} --kernel linear(length=90) {SURVEY} --noise 1e-5 --method {method}"
    check_both_scores(hcov, options, exact_scores(-cdist(POINTS, POINTS) / 90, 1e-5))


def test_a_sparse_operator_with_noise_per_row_and_a_known_mean(hcov, q):
    scipy.io.mmwrite("h.mtx", scipy.sparse.coo_array(H))
    deviations = np.linspace(0.05, 1, len(H))
    np.save("sd.npy", deviations)
    options = f"{EXPONENTIAL} --operator h.mtx --candidate labels.npy --noise-sd sd.npy"
    exact = exact_scores(q, deviations**2, CONSTANT[:, :0], prior_mean=1.5)
    check_both_scores(hcov, f"{options} --drift none", exact, with_truth="--prior-mean 1.5")


def test_a_dense_operator_with_correlated_noise_and_a_drift_table(hcov, q):
    r = dense.exponential(np.arange(len(H))[:, None], 10, 0.3)
    x = np.column_stack([CONSTANT, POINTS[:, 0] ** 2])
    for name, values in {"h": H, "r": r, "x": x}.items():
        np.save(f"{name}.npy", values)
    options = f"{EXPONENTIAL} --operator h.npy --candidate labels.npy --noise r.npy --drift x.npy"
    check_both_scores(hcov, options, exact_scores(q, r, x))


def test_only_the_operator_is_kept_and_it_serves_other_candidates(hcovd):
    server = hcovd("--store store")
    line = f"design {EXPONENTIAL} {SURVEY} --noise 0.01 --method h2"
    first = server.hcov(line, out="first")
    second = server.hcov(line)
    assert (first.report["cache"], second.report["cache"]) == ("built", "memory")
    assert (first["scores"] == second["scores"]).all()
    np.save("labels.npy", np.arange(len(RAYS)) % 9)
    assert server.hcov(line).report["cache"] == "memory"
    assert [entry["kind"] for entry in listed(server)] == ["operator"]
    server.restart()
    assert server.hcov(line).report["cache"] == "disk"


def test_a_first_operator_that_is_too_loose_is_tightened(hcovd):
    # Second differences of nearly equal rays amplify the operator's error far more than rays do.
    server = hcovd()
    h = H - 2 * dense.ray_lengths(AXES, 0.99 * RAYS) + dense.ray_lengths(AXES, 0.98 * RAYS)
    np.save("h.npy", h)
    options = "--operator h.npy --candidate labels.npy --drift none --truth truth.npy --method h2"
    run = server.hcov(f"design {GRID} --kernel exponential(length=1000) {options}")
    assert run.report["warnings"] == []
    assert len(listed(server)) > 1
    q = dense.exponential(POINTS, 1000)
    for label, score in run["scores"]:
        own = h[label == LABELS]
        mean, _, _ = dense.posterior(q, own, 0, own @ TRUTH, CONSTANT[:, :0])
        bound = 1e-4 * np.linalg.norm(mean - mean.mean()) / np.linalg.norm(TRUTH)
        assert abs(score - dense.relative_error(mean, TRUTH)) <= bound


@pytest.mark.parametrize("method", ["fft", "h2"])
def test_flawed_candidates_get_nan_and_spoil_no_other(hcov, q, method):
    flawed = {50: H[:2], 60: H[[0, 1, 2, 3, 1]], 70: np.vstack([H[:5], H[0] + H[1]])}
    np.save("h.npy", np.vstack([H, *flawed.values()]))
    np.save("labels.npy", [*LABELS, *(label for label, h in flawed.items() for _ in h)])
    options = f"--operator h.npy --candidate labels.npy --drift linear --method {method}"
    run = hcov(f"design {EXPONENTIAL} {options} --plot")
    exact = exact_scores(q, 0, np.column_stack([CONSTANT, POINTS]))
    assert abs(run["scores"][:5, 1] - exact[:, 1]).max() <= 1e-4 * 0.8
    assert np.isnan(run["scores"][5:, 1]).all()
    few, repeated, singular = run.report["warnings"]
    assert few.startswith("candidate 50: no score; drift: the term 'y' cannot be estimated")
    assert repeated.startswith("candidate 60, counting its own rows: no score;")
    assert "rows 2, 5 measure the same thing without noise" in repeated
    assert singular.startswith("candidate 70: no score; H Q Hᵀ + R is numerically singular")
    assert singular in run.stderr
    assert "nan" not in run.stdout
    assert Path("out/scores.png").exists()


def test_warnings_are_limited_when_no_candidate_has_a_score(hcov):
    np.save("rays.npy", np.tile([0, 0.5, 2, 0.5], (1010, 1)))
    np.save("labels.npy", np.arange(1010))
    run = hcov(f"design {SMALL} {SURVEY} --drift linear --format csv --plot")
    assert "none has a score" in run.stdout
    assert Path("out/scores.csv").read_text().startswith("candidate,score\n0,nan\n1,nan\n")
    assert len(run.report["warnings"]) == 1001
    assert run.report["warnings"][-1].startswith("candidates: 10 more have no score")


def test_hundreds_of_candidates_too_large_for_one_request(hcovd):
    # 125 MB: some travel in the request, and the rest as more digests than a status could list.
    count, rows = 600, 10
    h = np.zeros((count * rows, len(POINTS)))
    cells = np.random.default_rng(1).integers(len(POINTS), size=(count, rows))
    h[np.arange(len(h)), cells.ravel()] = 1
    np.save("h.npy", h)
    np.save("labels.npy", np.arange(count).repeat(rows))
    options = "--operator h.npy --candidate labels.npy --noise 0.1 --drift none --truth truth.npy"
    run = hcovd().hcov(f"design {EXPONENTIAL} {options}")
    Path("h.npy").unlink()
    for own, (_, score) in zip(cells, run["scores"], strict=True):
        cross = 0.8 * np.exp(-cdist(POINTS, POINTS[own]) / 2)
        mean = cross @ np.linalg.solve(cross[own] + 0.1 * np.eye(rows), TRUTH[own])
        bound = 1e-4 * np.linalg.norm(mean - mean.mean()) / np.linalg.norm(TRUTH)
        assert abs(score - dense.relative_error(mean, TRUTH)) <= bound


TWO = "--rays two.txt --candidate pair.txt"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{SMALL} --rays two.txt", "--candidate is required"),
        (f"{SMALL} --rays two.txt --candidate zeros.txt", "a row for each of the 2 rays"),
        (f"{SMALL} --rays outside.txt --candidate pair.txt", "candidate 5, counting its own rows"),
        (f"{SMALL} {TWO} --truth zeros.txt", "truth: 0 everywhere"),
        (f"{SMALL} {TWO} --truth pair.txt", "a row for each of the 4 unknowns"),
        (f"{SMALL} {TWO} --prior-mean 3", "prior_mean: given without a truth"),
        (f"{SMALL} --rays many.npy:1-4 --candidate many.npy:5", "candidates: 10001 of them"),
        (f"{GRID} --kernel multiquadric {SURVEY}", "error: kernel: multiquadric"),
        (f"{GRID} --kernel linear {SURVEY} --drift none", "drift that includes a constant"),
    ],
)
def test_bad_input(hcov, options, message):
    np.savetxt("two.txt", [[0, 0.5, 2, 0.5], [0, 1.5, 2, 1.5]])
    np.savetxt("outside.txt", [[0, 0.5, 2, 0.5], [0, 1.5, 3, 1.5]])
    np.savetxt("pair.txt", [9, 5])
    np.savetxt("zeros.txt", np.zeros(4))
    np.save("many.npy", [[0, 0.5, 2, 0.5, label] for label in range(10001)])
    assert message in hcov(f"design {options}", status=2).stderr
    assert not Path("out/scores.npy").exists()


def test_the_example():
    options = ["--bin", BIN, "--columns", "20", "--rows", "40", "--out", "design.png"]
    printed = subprocess.check_output(
        [sys.executable, ROOT / "examples/design.py", *options], text=True, env=environment(None)
    )
    least, most = map(float, re.search(r"error: least (\S+),.* most (\S+);", printed).groups())
    inverted = float(re.search(r"reconstruction: error (\S+)", printed)[1])
    assert inverted == pytest.approx(least, rel=1e-3)
    assert least < 0.7 * most
    with Image.open("design.png") as picture:
        assert len(picture.convert("RGB").getcolors(1 << 20)) > 100
