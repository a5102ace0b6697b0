"""Runs the built programs."""

import json
import os
import signal
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(os.environ.get("HCOV_BIN", ROOT / "build/release/bin")).resolve()


@dataclass
class Run:
    stdout: str
    stderr: str
    out: Path

    def __getitem__(self, name):
        return np.load(self.out / f"{name}.npy")

    @property
    def report(self):
        return json.loads((self.out / "report.json").read_text())


def split(line):
    """The words of a string, or of a list, whose items may hold spaces."""
    return line.split() if isinstance(line, str) else [str(word) for word in line]


def environment(extra):
    """Ours, without the settings that a developer may have for a real server or a proxy."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("HCOV_", "HCOVD_")) and not name.lower().endswith("_proxy")
    }
    return kept | (extra or {})


class Hcov:
    """A running `hcov`."""

    def __init__(self, line, out="out", env=None):
        self.out = Path(out or ".")
        self.process = subprocess.Popen(
            [BIN / "hcov", *split(line), *(["--out", out] if out else [])],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment(env),
        )

    def finish(self, status=0):
        """Checks the exit status, unless `status` is None."""
        try:
            stdout, stderr = self.process.communicate(timeout=600)
        finally:
            self.process.kill()
        assert status in (None, self.process.returncode), stderr
        return Run(stdout, stderr, self.out)


def run_hcov(line, out="out", status=0, env=None):
    return Hcov(line, out, env).finish(status)


def wait_until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


class Hcovd:
    """An hcovd on a free loopback port, which it keeps across restarts."""

    def __init__(self, flags, log_file, env=None):
        self.flags = split(flags)
        self.env = env
        self.address = "127.0.0.1:0"
        self._log_file = Path(log_file)
        self.start()

    def start(self, flags=None):
        """Returns once it listens. New flags replace the old ones."""
        if flags is not None:
            self.flags = split(flags)
        with self._log_file.open("a") as log:
            self.process = subprocess.Popen(
                [BIN / "hcovd", "--listen", self.address, *self.flags],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=environment(self.env),
            )
        line = self.process.stdout.readline()
        assert line.startswith("listening on "), self.log
        self.address = line.split()[-1]

    def stop(self, how=signal.SIGTERM):
        """Returns the exit status."""
        self.process.send_signal(how)
        self.process.stdout.close()
        return self.process.wait(timeout=60)

    def kill(self):
        self.stop(signal.SIGKILL)

    def restart(self, flags=None, how=signal.SIGTERM):
        self.stop(how)
        self.start(flags)

    @property
    def log(self):
        """Its standard error, over all restarts."""
        return self._log_file.read_text()

    @property
    def cpu_seconds(self):
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def memory(self, field="VmRSS"):
        """Resident bytes, or with "VmHWM" their peak."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(status.split(f"{field}:")[1].split()[0])

    def spawn(self, line, out="out", env=None):
        """Starts `hcov` against this server, without waiting."""
        return Hcov([*split(line), "--server", self.address], out, env)

    def hcov(self, line, out="out", status=0, env=None):
        return self.spawn(line, out, env).finish(status)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
