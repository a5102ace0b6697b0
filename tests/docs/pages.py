"""Reads the manual's Markdown."""

import re
import textwrap
from dataclasses import dataclass

from tests.programs import ROOT

PAGES = ["README.md", "bench/README.md"]
PAGES += sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("docs/**/*.md"))
BLOCK = re.compile(
    r"^(?: *<!-- not run: (?P<excuse>.+?) -->\n+)?"
    r" *```(?P<language>\w*)\n(?P<code>(?s:.*?))^ *```$",
    re.MULTILINE,
)


@dataclass
class Block:
    language: str
    code: str
    excuse: str | None

    @property
    def is_shell(self):
        return self.language in ("sh", "bash")


def read(page):
    return (ROOT / page).read_text()


def blocks(page):
    return [
        Block(found["language"], textwrap.dedent(found["code"]), found["excuse"])
        for found in BLOCK.finditer(read(page))
    ]


def runnable(page):
    return [block.code for block in blocks(page) if block.is_shell and not block.excuse]


def prose(page):
    return BLOCK.sub("", read(page))


def sections(page):
    """The text under each heading, by the anchor that GitHub gives it."""
    parts = re.split(r"^#+ (.*)\n", prose(page), flags=re.MULTILINE)
    found = {}
    for heading, text in zip(parts[1::2], parts[2::2], strict=True):
        anchor = stem = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        repeats = 0
        while anchor in found:
            repeats += 1
            anchor = f"{stem}-{repeats}"
        found[anchor] = text
    return found


def links(text):
    return re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", text))


def table_rows(text):
    """The cells of every row but the headers."""
    tables = re.findall(r"^\|[-:|]+\|\n((?:\|.*\n)+)", text, re.MULTILINE)
    return [
        [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
        for table in tables
        for line in table.splitlines()
    ]


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z0-9_-]*", text))
