"""The programs hcov and hcovd, with the libraries that they need."""

import os
import signal
import sys

FOLDER = os.path.join(os.path.dirname(__file__), "bin")


def _become(name: str) -> None:
    # Python ignores these, and a program would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execv(os.path.join(FOLDER, name), [name, *sys.argv[1:]])


def hcov() -> None:
    _become("hcov")


def hcovd() -> None:
    _become("hcovd")
