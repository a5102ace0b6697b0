"""A server of its own, for an example that runs the command line."""

import contextlib
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def server(programs: Path) -> Iterator[str]:
    """Runs an hcovd on a free port, and gives its address."""
    command = [str(programs / "hcovd"), "--listen", "127.0.0.1:0"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=own_settings()
    ) as hcovd:
        try:
            assert hcovd.stdout is not None
            ready = hcovd.stdout.readline()
            if not ready:
                raise SystemExit(f"{command[0]} did not start")
            yield ready.split()[-1]
        finally:
            hcovd.terminate()


def own_settings() -> dict[str, str]:
    """The environment, less any settings for another server."""
    return {name: value for name, value in os.environ.items() if not name.startswith("HCOV")}
