"""Runs the tutorial. As `python -m tests.docs.tutorial`, it redraws the pictures."""

import contextlib
import tempfile

from PIL import Image

from tests.docs import pages
from tests.docs.shell import run_examples
from tests.programs import ROOT, Hcovd

PAGE = "docs/tutorial.md"
PICTURES = {
    "truth/samples.png": ROOT / "docs/images/tutorial-truth.png",
    "survey/coverage.png": ROOT / "docs/images/tutorial-coverage.png",
    "estimate/mean.png": ROOT / "docs/images/tutorial-mean.png",
    "estimate/variance.png": ROOT / "docs/images/tutorial-variance.png",
}


def shrunk(path):
    picture = Image.open(path)
    picture.thumbnail((640, 640), Image.Resampling.LANCZOS)
    return picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with Hcovd("", "log") as server:
            run_examples(pages.runnable(PAGE), server)
        for made, shown in PICTURES.items():
            shrunk(made).save(shown, optimize=True)
