"""Runs the tools with which a user installs hcov."""

import subprocess

from tests.programs import BIN, environment

BUILD = BIN.parent


def run(*words, succeeds=True, env=None):
    result = subprocess.run(
        [str(word) for word in words],
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
        env=environment({"LC_ALL": "C", "DESTDIR": ""} | (env or {})),
    )
    assert (result.returncode == 0) == succeeds, result.stdout + result.stderr
    return result


def install(prefix, *components):
    """Installs the components, or all if none is named."""
    for choice in [["--component", component] for component in components] or [[]]:
        run("cmake", "--install", BUILD, "--prefix", prefix, *choice)
    return prefix


def files_below(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
