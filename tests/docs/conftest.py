import pytest


@pytest.fixture(autouse=True)
def _in_scratch_folder(work_in_scratch_folder):
    pass
