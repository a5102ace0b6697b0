"""Holds the reference pages to the programs and the protocol."""

import re

from tests.docs import pages
from tests.docs.helps import all_helps
from tests.programs import ROOT

CLI = "docs/cli.md"


def explained(text):
    """The flags that head a row of a table."""
    return {flag for row in pages.table_rows(text) for flag in pages.flags_in(row[0])}


def documented_commands():
    """Each command's own flags, all of its flags, and the page that it links to."""
    sections = pages.sections(CLI)
    for name, _, own, shared in pages.table_rows(sections["commands"]):
        groups = ["#using-a-server", *pages.links(shared)]
        flags = pages.flags_in(own).union(*(explained(sections[group[1:]]) for group in groups))
        file = pages.links(name)[0].partition("#")[0]
        yield (
            "hcov " + name.split("`")[1],
            pages.flags_in(own),
            flags - pages.flags_in(shared),
            f"docs/{file}" if file else CLI,
        )


def test_hcov_takes_exactly_the_documented_options():
    real = {
        command: said.flags
        for command, said in all_helps().items()
        if command.startswith("hcov ") and not said.subcommands
    }
    documented = {command: flags for command, _, flags, _ in documented_commands()}
    assert documented.keys() == real.keys()
    assert not {name: odd for name in real if (odd := real[name] ^ documented[name])}


def test_each_option_is_explained_on_its_command_s_page():
    shared = pages.sections(CLI)
    del shared["commands"]
    for command, own, _, page in documented_commands():
        text = "".join(shared.values()) + ("" if page == CLI else pages.prose(page))
        assert not own - pages.flags_in(text), command


def test_hcovd_takes_exactly_the_documented_flags():
    documented = explained(pages.sections("docs/server.md")["flags"])
    assert documented == all_helps()["hcovd"].flags - {"--version"}
    assert all_helps()["hcovd token"].flags <= pages.flags_in(pages.read("docs/server.md"))


def test_every_flag_in_the_text_exists():
    known = {"--help", "--preset"}.union(*(said.flags for said in all_helps().values()))
    known |= {"--memory-limit", "--preload"}  # Dask's.
    for script in ROOT.glob("examples/*.py"):
        known |= pages.flags_in(script.read_text())
    about_other_programs = {"bench/README.md", "docs/contributing.md", "docs/install.md"}
    unknown = {
        page: odd
        for page in set(pages.PAGES) - about_other_programs
        if (odd := pages.flags_in(pages.prose(page)) - known)
    }
    assert not unknown


def test_the_protocol_page_lists_exactly_the_rpcs():
    real = re.findall(r"^ *rpc (\w+)", pages.read("proto/hcov/v1/service.proto"), re.MULTILINE)
    table = re.search(r"^\| RPC .*\n(\|.*\n)+", pages.prose("docs/protocol.md"), re.MULTILINE)[0]
    listed = [name for row in pages.table_rows(table) for name in re.findall(r"`(\w+)`", row[0])]
    assert sorted(listed) == sorted(real)


def test_the_page_for_contributors_lists_every_script():
    scripts = {f"scripts/{path.name}" for path in ROOT.glob("scripts/*") if path.is_file()}
    assert not scripts - set(re.findall(r"scripts/[\w-]+", pages.prose("docs/contributing.md")))
