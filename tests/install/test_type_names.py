"""The programs link core and the formats together, where two types of one name corrupt memory."""

import collections
import re

from tests.programs import ROOT


def defined_in(path):
    """The full names of the types outside any anonymous namespace."""
    scopes = []
    for line in path.read_text().splitlines():
        if opened := re.match(r"namespace ([\w:]*) ?\{", line):
            scopes.append(opened[1])
        elif line.startswith("}  // namespace"):
            scopes.pop()
        elif (found := re.match(r"(?:struct|class|enum class) (\w+)\b(?!::)[^;]*\{", line)) and all(
            scopes
        ):
            yield "::".join([*scopes, found[1]])


def test_no_two_types_share_a_name():
    counts = collections.Counter(
        name
        for folder in ("include", "core", "server", "client", "proto")
        for pattern in ("*.h", "*.cc")
        for path in (ROOT / folder).rglob(pattern)
        for name in defined_in(path)
    )
    assert counts["hcov::Prior"] == 1
    assert [name for name, count in counts.items() if count > 1] == []
