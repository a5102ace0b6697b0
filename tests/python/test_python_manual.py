"""The examples of docs/python.md run, and its reference is complete."""

import re

import pytest

import hcov
from tests.programs import ROOT
from tests.python.cases import script

PAGE = (ROOT / "docs/python.md").read_text()


@pytest.mark.parametrize("page", ["python", "jobs"])
def test_the_examples_run(page):
    text = (ROOT / f"docs/{page}.md").read_text()
    blocks = re.findall(r"^```python\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)
    assert blocks
    with script("\n".join([*blocks, "print('finished')"])) as user:
        assert user.stdout.read().endswith("finished\n")
    assert user.returncode == 0


def test_every_public_name_is_described():
    assert [name for name in hcov.__all__ if not re.search(rf"[`.]{name}\b", PAGE)] == []
