import re
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from tests.cli.dense_kriging import files
from tests.programs import BIN, ROOT, environment


@pytest.mark.parametrize("turn", [0, 360], ids=["plane", "sphere"])
def test_a_map_marks_the_observed_sites_within_it(hcov, turn):
    sites = np.array([[-30, 10], [10, 30], [0, 20], [41, 20]]) + np.array([turn, 0])
    hcov(
        f"krige {files(sites, [1, 2, np.nan, 3])} --grid -40:40:16,0:40:8 --plot "
        f"--kernel exponential(length=20) {'--lonlat' if turn else ''}"
    )
    image = np.asarray(Image.open("out/mean.png").convert("RGB"))
    coloured = np.ptp(image, axis=2) > 40
    regions, _ = ndimage.label(ndimage.binary_fill_holes(coloured))
    panel = ndimage.find_objects(regions)[np.bincount(regions.ravel())[1:].argmax()]
    white = (image[panel] == 255).all(axis=2)
    marks, count = ndimage.label(white)
    centres = np.array(ndimage.center_of_mass(white, marks, range(1, count + 1))) / white.shape
    assert centres == pytest.approx(np.array([[1 / 4, 5 / 8], [3 / 4, 1 / 8]]), abs=0.005)


def test_the_contour_example():
    options = ["--bin", BIN, "--sites", "1000", "--rings", "12", "--out", "contour.png"]
    printed = subprocess.check_output(
        [sys.executable, ROOT / "examples/contour.py", *options], text=True, env=environment(None)
    )
    assert re.findall(r"cache (\w+)", printed) == ["built", "memory"]
    assert float(re.search(r"misses the contour by at most (\S+)", printed)[1]) < 1e-3
    assert "0 cells fold over" in printed.splitlines()
    with Image.open("contour.png") as picture:
        assert len(picture.convert("RGB").getcolors(1 << 20)) > 100
