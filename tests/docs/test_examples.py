"""Runs the commands of the manual and of --help."""

import re
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from tests.docs import pages, tutorial
from tests.docs.helps import all_helps
from tests.docs.shell import confine, run_examples
from tests.programs import BIN, ROOT, environment

NUMBER = r"\d+\.\d+"


@pytest.mark.parametrize(
    "page", [page for page in pages.PAGES if pages.runnable(page) and page != tutorial.PAGE]
)
def test_page(hcovd, page):
    examples = pages.runnable(page)
    assert len(run_examples(examples, hcovd())) == len(examples)


def test_python_in_the_readme():
    (code,) = (block.code for block in pages.blocks("README.md") if block.language == "python")
    settings = {"HCOV_BIN": str(BIN), "PYTHONPATH": str(ROOT / "client/python/src")}
    printed = subprocess.check_output(
        [sys.executable, "-c", f"{code}print(image.shape)"], text=True, env=environment(settings)
    )
    assert printed == "(80, 140)\n"


def test_tutorial_shows_what_its_commands_give(hcovd):
    outputs = iter(run_examples(pages.runnable(tutorial.PAGE), hcovd()))
    for block in pages.blocks(tutorial.PAGE):
        if block.is_shell:
            printed = next(outputs)
            continue
        for line in block.code.splitlines():
            found = re.search(f"({NUMBER})".join(map(re.escape, re.split(NUMBER, line))), printed)
            assert found, f"{line}\nis not in\n{printed}"
            # The fit stops within a tenth of a standard error, which is up to 5% here.
            np.testing.assert_allclose(
                np.array(found.groups(), float), np.array(re.findall(NUMBER, line), float), 0.05
            )
    for made, shown in tutorial.PICTURES.items():
        new, old = (
            np.asarray(picture.convert("RGB"), float)
            for picture in (tutorial.shrunk(made), Image.open(shown))
        )
        assert new.shape == old.shape, "run python -m tests.docs.tutorial"
        assert np.abs(new - old).mean() < 3, "run python -m tests.docs.tutorial"


def test_every_command_has_an_example():
    for command, said in all_helps().items():
        assert re.search(rf"^  {command}\b", said.examples, re.MULTILINE), command


def test_help_examples(hcovd, tmp_path, monkeypatch):
    """Those of `hcov filter step` and its like rest on one another, and run as their parent's."""
    for command, said in all_helps().items():
        if len(command.split()) == 3:
            assert said.examples.strip() in all_helps()[command.rpartition(" ")[0]].examples
            continue
        (tmp_path / command).mkdir()
        monkeypatch.chdir(tmp_path / command)
        run_examples([said.examples], hcovd())


@pytest.mark.parametrize("page", pages.PAGES)
def test_commands_that_are_not_run_exist(page):
    for block in pages.blocks(page):
        for line in block.code.replace("\\\n", " ").splitlines() if block.excuse else []:
            words = line.split()
            flags = pages.flags_in(line.partition("#")[0])
            if script := re.search(r"(?<![\w/])(?:examples|scripts)/[\w.-]+", line):
                source = (ROOT / script[0]).read_text() + pages.read("examples/study.py")
                assert flags <= pages.flags_in(source), line
            elif words and words[0] in ("hcov", "hcovd"):
                command = next(
                    name for n in (3, 2, 1) if (name := " ".join(words[:n])) in all_helps()
                )
                assert flags <= all_helps()[command].flags | {"--help"}, line


@pytest.mark.parametrize("page", pages.PAGES)
def test_no_command_escapes_in_a_block_without_a_language(page):
    command = r"(?:hcovd?|scripts/\w+|python)\b.*"
    unnamed = "".join(block.code for block in pages.blocks(page) if not block.language)
    assert not re.findall(f"^{command}", unnamed, re.MULTILINE)
    assert not re.findall(f"^    {command}", pages.prose(page), re.MULTILINE)


def test_a_failing_example_fails(hcovd):
    with pytest.raises(AssertionError, match="unknown option"):
        run_examples(["hcov sample --no-such-option", "hcov --version"], hcovd())


@pytest.mark.parametrize("script", ["hcov cache list --server other:1", "hcovd --store /srv/x"])
def test_examples_stay_within_the_test(script):
    with pytest.raises(AssertionError):
        confine(script, "127.0.0.1:1")
