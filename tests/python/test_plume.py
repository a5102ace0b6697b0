"""The plume example, and the page that tells its story."""

import sys
from unittest import mock

import numpy as np
import pytest
from PIL import Image

from examples import plume
from tests.python.test_nonlinear_examples import run_page, scratch_folder  # noqa: F401

pytestmark = [
    pytest.mark.usefixtures("client"),
    pytest.mark.filterwarnings("error::hcov.ServerWarning"),
]


@pytest.mark.parametrize("steps", [6, 10])
def test_smoothing_improves_the_images(monkeypatch, capsys, steps):
    monkeypatch.setattr(sys, "argv", ["plume.py", "--cells", "30", "--steps", str(steps)])
    with mock.patch.object(plume, "draw", wraps=plume.draw) as draw:
        plume.main()
    site, state, *_ = draw.call_args.args
    errors = np.linalg.norm(state.means - site.truth, axis=1) / np.linalg.norm(site.truth, axis=1)
    assert len(errors) == steps
    assert errors[-1] < 0.4
    lines = capsys.readouterr().out.splitlines()
    filtered, smoothed = (float(line.split()[-1].rstrip("%")) for line in lines if "%" in line)
    assert smoothed < filtered < 40
    with Image.open("plume.png") as picture:
        assert len(picture.convert("RGB").getcolors(1 << 20)) > 100


def test_the_page_finds_the_noise_and_the_mass():
    names = run_page("time-lapse.md")
    site, mass = names["site"], names["smoothed"].aggregates
    assert np.sqrt(names["fit"].noise) == pytest.approx(plume.NOISE_SD, rel=0.05)
    assert np.abs((mass.mean[:, 0] - site.truth @ site.mass) / mass.std[:, 0]).max() < 3
    assert names["smoothed"].innovations.std() == pytest.approx(1, abs=0.05)
