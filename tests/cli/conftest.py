import os
from pathlib import Path

import pytest

from tests.programs import BIN, ROOT


@pytest.fixture(autouse=True)
def _in_scratch_folder(work_in_scratch_folder, monkeypatch):
    for name in [name for name in os.environ if name.startswith("HCOV_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def program():
    return BIN / "hcov"


@pytest.fixture
def server(hcovd):
    """The address of a fresh hcovd on loopback."""
    return hcovd().address


@pytest.fixture
def real_data():
    """Links the folder of real data sets as `data`."""
    folder = ROOT.parent / "shared/data"
    if not folder.is_dir():
        pytest.skip("the real data sets are absent")
    Path("data").symlink_to(folder)
