"""Fixtures that run the built programs."""

import contextlib

import pytest

from client.python import protos
from tests.programs import Hcovd, run_hcov

# At import, because the conftest files below this one import the package before any hook runs.
protos.generate()


@pytest.fixture
def work_in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def hcov():
    """Runs a command line, split at spaces, and checks its exit status."""
    return run_hcov


@pytest.fixture
def hcovd(tmp_path_factory):
    """Starts servers, as in hcovd("--memory 1GiB"), and kills them when the test ends."""
    with contextlib.ExitStack() as servers:

        def start(flags="", env=None):
            log_file = tmp_path_factory.mktemp("hcovd") / "log"
            return servers.enter_context(Hcovd(flags, log_file, env))

        yield start
