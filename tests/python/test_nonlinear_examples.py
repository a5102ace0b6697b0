"""The nonlinear examples on real data, and the pages that use them."""

import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import linalg
from scipy.spatial.distance import cdist

import hcov
from examples import bent_rays
from examples.aquifer import Aquifer
from tests.programs import ROOT
from tests.promise.gauss_newton import Mode
from tests.sweep.measures import mean_error

DATA = ROOT.parent / "shared/data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real data sets are absent")
pytestmark = [
    pytest.mark.usefixtures("client"),
    pytest.mark.filterwarnings("error::hcov.ServerWarning"),
]


def run_page(name, blocks=slice(None)):
    names = {}
    page = (ROOT / "docs" / name).read_text()
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL)[blocks]:
        exec(block, names)
    pyplot.close("all")
    return names


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")


def test_the_aquifer_s_jacobian_is_its_derivative():
    aquifer, rng = Aquifer(24, 14, 6), np.random.default_rng(0)
    field, change = rng.normal(2, 1, 24 * 14), 1e-6 * rng.standard_normal(24 * 14)
    difference = (aquifer.heads(field + change) - aquifer.heads(field - change)) / 2
    assert aquifer.jacobian(field) @ change == pytest.approx(difference, abs=1e-11)


@needs_data
def test_hydraulic_tomography():
    aquifer, heads = Aquifer(), np.loadtxt(DATA / "tomography/obs.txt")

    def invert(tolerance=None, **options):
        prior = hcov.Covariance(aquifer.grid, "exponential(length=200)", tolerance=tolerance)
        return hcov.invert_nonlinear(prior, aquifer.heads, heads, noise=0.25, **options)

    mode = invert(jacobian=aquifer.jacobian, variance=True)
    assert mode.jacobians <= 8
    assert mode.objective == pytest.approx(432.9688, abs=1e-4)
    assert mode.drift["constant"] == pytest.approx(2.454112, abs=1e-4 * mode.mean.std())
    assert mode.variance.mean() == pytest.approx(0.281109, abs=1e-5)
    rough = invert(0.05)
    assert rough.forward_runs <= 266
    assert mean_error(rough.mean, mode.mean, 0.05) <= 1
    assert mean_error(invert().mean, mode.mean, 0.01) <= 1


@needs_data
def test_bent_rays_at_arrenaes(tmp_path):
    table = np.loadtxt(DATA / "arrenaes/AM13_data.eas", skiprows=8)
    rays, posterior = bent_rays.invert(table)
    straight = hcov.Rays(table[:, :4]).matrix(bent_rays.GRID)
    even = np.ones(bent_rays.GRID.size)
    assert rays.times(even) == pytest.approx(straight @ even, rel=0.005)
    assert rays.jacobian(posterior.median) @ posterior.median == pytest.approx(
        rays.times(posterior.median)
    )
    assert np.mean(rays.times(posterior.median) < straight @ posterior.median) > 0.5
    assert 5 < posterior.median.min() < posterior.median.max() < 10
    assert posterior.rms_misfit < table[:, 5].mean()
    bent_rays.draw(rays, posterior, "rays.png")
    assert (tmp_path / "rays.png").stat().st_size > 10_000


@needs_data
def test_lognormal_factors_at_tacolneston(tmp_path):
    for file in (DATA / "tacolneston").iterdir():
        (tmp_path / file.name).symlink_to(file)
    n = run_page("tacolneston.md", slice(1))
    grid, h, lines, hours = n["grid"], n["H"], n["lines"], n["hours"][:, None]
    prior = hcov.Blocks(
        waste=hcov.Covariance(grid, "exponential(length=20)", lonlat=True),
        rest=hcov.Covariance(grid, "exponential(length=100,variance=0.25)", lonlat=True),
        baseline=n["prior"].parts["baseline"],
    )
    seen = {"waste": h * n["waste"], "rest": h * n["rest"], "baseline": lines}
    got = hcov.invert(
        prior,
        hcov.Survey(seen, noise=n["noise"], drift="none"),
        n["ppb"],
        prior_mean={"baseline": 1890},
        transform={"waste": "log", "rest": "log"},
        draws=50,
    )
    assert min(got["waste"].samples.min(), got["rest"].samples.min(), got.median.min()) > 0

    lon, lat = np.radians(np.meshgrid(*grid.centres)).reshape(2, -1)
    places = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    km, both = cdist(places, places), np.c_[seen["waste"], seen["rest"]]
    exact = Mode(
        linalg.block_diag(np.exp(-km / 20), np.exp(-km / 100) / 4, 225 * np.eye(4)),
        lambda z: both @ np.exp(z[:-4]) + lines @ z[-4:],
        lambda z: np.c_[both * np.exp(z[:-4]), lines],
        n["ppb"],
        25 * np.exp(-cdist(hours, hours) / 6) + 4 * np.eye(len(hours)),
        np.empty((292, 0)),
        np.r_[np.zeros(288), np.full(4, 1890)],
    )
    for name, rows in {
        "waste": slice(144),
        "rest": slice(144, 288),
        "baseline": slice(288, None),
    }.items():
        assert mean_error(got.latent[name].mean, exact.z[rows], 1e-4) <= 1


@pytest.mark.parametrize("page", ["jacobian", "simulator", "positive"])
def test_the_pages_run(page, tmp_path):
    assert run_page(f"{page}.md")["posterior"].converged
    assert (tmp_path / f"{page}.png").stat().st_size > 10_000
