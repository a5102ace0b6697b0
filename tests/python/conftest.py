"""Fixtures for the Python package."""

import os

import pytest

import hcov
from tests.programs import BIN, ROOT, Hcovd, environment


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    """No real server of the developer's; our own hcovd and package, in child processes too."""
    for name in os.environ.keys() - environment({}).keys():
        monkeypatch.delenv(name)
    monkeypatch.setenv("HCOV_BIN", str(BIN))
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "client/python/src"))


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    with Hcovd("", tmp_path_factory.mktemp("shared") / "log") as server:
        yield server


@pytest.fixture
def client(shared_server, clean_environment):
    """The default client, on a server that the tests share."""
    with hcov.connect(shared_server.address) as connected:
        yield connected
