import pytest

from tests.install.tools import install


@pytest.fixture(autouse=True)
def _in_scratch_folder(work_in_scratch_folder):
    pass


@pytest.fixture(scope="session")
def prefix(tmp_path_factory):
    """A whole installation, moved after it was made."""
    folder = tmp_path_factory.mktemp("install")
    return install(folder / "first").rename(folder / "moved")
