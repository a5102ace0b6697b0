import subprocess
import sys

import numpy as np
from PIL import Image

from tests.programs import BIN, ROOT, environment


def test_totals_agree_with_the_truth():
    options = ["--bin", BIN, "--degrees", "5", "--days", "8", "--out", "flux"]
    printed = subprocess.check_output(
        [sys.executable, ROOT / "examples/flux.py", *options], text=True, env=environment(None)
    )
    lines = printed[printed.index("South-west") :].splitlines()[:6]
    truth, estimate, _, deviation = np.array([line.split()[1:5] for line in lines], float).T
    assert (np.abs(estimate - truth) < 4 * deviation).all()
    assert np.corrcoef(truth, estimate)[0, 1] > 0.5
    assert Image.open("flux/flux.png").width == 960
