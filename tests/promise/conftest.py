"""Every test here talks to one shared server, and fails on a warning that it did not expect."""

import warnings

import pytest

import hcov
from tests.python.conftest import clean_environment, client, shared_server  # noqa: F401


@pytest.fixture(autouse=True)
def strict_client(client):  # noqa: F811
    with warnings.catch_warnings(action="error", category=hcov.ServerWarning):
        yield
