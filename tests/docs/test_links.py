import os
import re

import pytest

from tests.docs import pages
from tests.programs import ROOT


def targets(page):
    """The file and the anchor of each link within the project."""
    for link in pages.links(pages.prose(page)):
        if "://" not in link:
            file, _, anchor = link.partition("#")
            yield os.path.normpath(f"{page}/../{file}") if file else page, anchor


@pytest.mark.parametrize("page", pages.PAGES)
def test_links_lead_somewhere(page):
    broken = [
        f"{file}#{anchor}"
        for file, anchor in targets(page)
        if not (ROOT / file).exists() or (anchor and anchor not in pages.sections(file))
    ]
    assert not broken


# The page on installing names files that a build makes.
@pytest.mark.parametrize("page", sorted(set(pages.PAGES) - {"docs/install.md"}))
def test_named_sources_exist(page):
    folders = "bench|client|cmake|core|docs|examples|include|proto|scripts|server|tests"
    for path in re.findall(rf"`((?:{folders})/[\w./-]+)[` ]", pages.prose(page)):
        assert "NAME" in path or (ROOT / path).exists() or list(ROOT.glob(f"{path}.*")), path


def test_the_index_lists_every_page():
    listed = {file for file, _ in targets("docs/README.md")}
    assert set(pages.PAGES) - listed == {"README.md", "docs/README.md"}


def test_every_picture_is_shown():
    shown = {ROOT / file for page in pages.PAGES for file, _ in targets(page)}
    assert not set(ROOT.glob("docs/images/*")) - shown
