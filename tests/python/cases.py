"""Problems with dense answers, and a way to run a script as a user would."""

import subprocess
import sys
import textwrap

import numpy as np

import hcov
from tests.cli import dense

LENGTH = 0.3
KERNEL = hcov.kernels.exponential(length=LENGTH)


class Scattered:
    """Enough points for a far field, and too many to travel inline."""

    def __init__(self, size=1500, seed=0):
        self.rng = np.random.default_rng(seed)
        self.points = self.rng.uniform(size=(size, 2))
        self.x = self.rng.standard_normal(size)
        self.matrix = dense.exponential(self.points, LENGTH)

    def covariance(self, **options):
        return hcov.Covariance(self.points, KERNEL, method="h2", **options)

    def check_product(self, covariance):
        assert dense.relative_error(covariance @ self.x, self.matrix @ self.x) <= 1e-6
        return covariance.report.cache


def script(text, *arguments):
    """Starts Python in a process group of its own, like a job in a terminal."""
    # A shell's background jobs ignore SIGINT, and their children inherit that.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    return subprocess.Popen(
        [sys.executable, "-c", listen + textwrap.dedent(text), *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
