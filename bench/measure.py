"""Runs programs and measures their wall-clock time and peak memory."""

import os
import shlex
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CORES = len(os.sched_getaffinity(0))

# These would pin either side to a slower BLAS kernel, or send a cold run to a warm server.
_UNSET = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "HCOV_SERVER")

Command = Sequence[str | Path]


class RunError(Exception):
    """A program under measurement failed."""


@dataclass(frozen=True)
class Setup:
    """What all workloads of one run share."""

    programs: Path
    scratch: Path
    kept: Path  # Exact answers that are too slow to compute in every run.
    fraction: float  # Of each workload's full size.
    peers: Path | None = None  # Figures measured elsewhere.


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_bytes: int


@dataclass(frozen=True)
class Server:
    address: str
    pid: int

    def peak_bytes(self) -> int:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])


def _environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in _UNSET}


def output_of(command: Command, most_seconds: float | None = None) -> str:
    """Runs a command to its end, and returns what it printed."""
    result = subprocess.run(
        command,
        cwd=ROOT,
        env=_environment(),
        capture_output=True,
        text=True,
        check=False,
        timeout=most_seconds,
    )
    if result.returncode != 0:
        words = shlex.join(map(str, command))
        raise RunError(f"{words}\nexited with status {result.returncode}:\n{result.stderr}")
    return result.stdout


def seconds_of(command: Command, most_seconds: float | None = None) -> float:
    start = time.perf_counter()
    output_of(command, most_seconds)
    return time.perf_counter() - start


def measure(command: Command) -> Cost:
    with tempfile.NamedTemporaryFile("r") as peak:
        # A direct child would start with this process's peak as its own; GNU time is small.
        seconds = seconds_of(["/usr/bin/time", "--format=%M", f"--output={peak.name}", *command])
        return Cost(seconds, 1024 * int(peak.read()))


@contextmanager
def serve(setup: Setup, *flags: str | Path) -> Iterator[Server]:
    """Starts an hcovd with an empty cache on a free loopback port."""
    command: Command = [setup.programs / "hcovd", "--listen", "127.0.0.1:0", *flags]
    log_path = setup.scratch / "hcovd.log"
    with (
        log_path.open("w") as log,
        subprocess.Popen(
            command, env=_environment(), stdout=subprocess.PIPE, stderr=log, text=True
        ) as process,
    ):
        try:
            assert process.stdout
            greeting = process.stdout.readline()
            if not greeting.startswith("listening on "):
                raise RunError(f"hcovd did not start:\n{log_path.read_text()}")
            yield Server(greeting.split()[-1], process.pid)
        finally:
            process.terminate()
