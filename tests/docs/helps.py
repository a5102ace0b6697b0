"""Reads what the programs say in --help."""

import functools
import re
import subprocess
from dataclasses import dataclass

from tests.programs import BIN, environment


@dataclass
class Help:
    flags: set[str]
    subcommands: list[str]
    examples: str


def ask(command):
    program, *words = command.split()
    text = subprocess.check_output(
        [BIN / program, *words, "--help"], text=True, env=environment(None)
    )
    options, _, examples = text.partition("Examples:\n")
    listed = re.search(r"^(?:Subc|C)ommands:\n((?:  .*\n)+)", options, re.MULTILINE)
    return Help(
        flags=set(re.findall(r"^  (--[\w-]+)", options, re.MULTILINE)),
        subcommands=re.findall(r"^  (\w+)", listed[1], re.MULTILINE) if listed else [],
        examples=examples,
    )


@functools.cache
def all_helps():
    """By command, such as "hcov filter step"."""
    found = {}
    commands = ["hcov", "hcovd"]
    for command in commands:
        found[command] = ask(command)
        commands += [f"{command} {word}" for word in found[command].subcommands]
    return found
