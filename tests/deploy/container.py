"""Runs the image that scripts/test-deploy has built, with buildah in place of a Docker engine."""

import contextlib
import json
import os
import signal
import subprocess
from pathlib import Path

from tests.programs import ROOT, environment, run_hcov, split

IMAGE = "localhost/hcov"
FOLDER = ROOT / "build/image"
BUILDAH = ["buildah", "--storage-driver=vfs", f"--root={FOLDER}/storage", f"--runroot={FOLDER}/run"]


def buildah(*words):
    return subprocess.check_output([*BUILDAH, *words], text=True).strip()


def image_config():
    return json.loads(buildah("inspect", "--type=image", IMAGE))["Docker"]["config"]


def family(pid):
    """A process and its descendants."""
    found = [pid]
    for parent in found:
        for children in Path(f"/proc/{parent}/task").glob("*/children"):
            with contextlib.suppress(OSError):
                found += map(int, children.read_text().split())
    return found


class Container:
    """It shares our network and our process numbers. `volumes` maps our folders to its own."""

    def __init__(self, volumes=None, env=None):
        self.name = buildah("from", "--pull-never", IMAGE)
        self.volumes = volumes or {}
        # Given our folder and the image's own volume at one place, buildah 1.28 mounts either.
        for place in image_config()["Volumes"].keys() & self.volumes.values():
            buildah("config", f"--volume={place}-", self.name)
        self.env = env or {}
        self.process = None

    def command(self, line):
        return [
            *BUILDAH,
            "run",
            "--isolation=chroot",
            *(f"--volume={Path(ours).resolve()}:{its}" for ours, its in self.volumes.items()),
            *(f"--env={name}={value}" for name, value in self.env.items()),
            self.name,
            "--",
            *split(line),
        ]

    def run(self, line, under=()):
        return subprocess.run(
            [*under, *self.command(line)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            env=environment(None),
            timeout=120,
            check=False,
        )

    def start(self):
        """Runs the image's entry point on a free loopback port, and returns once it listens."""
        self.env["HCOVD_LISTEN"] = "127.0.0.1:0"
        self.process = subprocess.Popen(
            self.command(image_config()["Entrypoint"]),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            text=True,
            env=environment(None),
        )
        line = self.process.stdout.readline()
        assert line.startswith("listening on ")
        self.address = self.env["HCOVD_LISTEN"] = line.split()[-1]
        self.pid = family(self.process.pid)[-1]
        assert Path(f"/proc/{self.pid}/comm").read_text() == "hcovd\n"

    def is_healthy(self):
        kind, *command = image_config()["Healthcheck"]["Test"]
        assert kind == "CMD"
        return self.run(command).returncode == 0

    def stop(self):
        """As an engine does. Returns the exit status."""
        os.kill(self.pid, signal.Signals[image_config()["StopSignal"]])
        self.process.communicate(timeout=60)
        return self.process.returncode

    def hcov(self, line, out="out", status=0, env=None):
        """Our own `hcov`, against the server inside."""
        return run_hcov([*split(line), "--server", self.address], out, status, env)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process and self.process.poll() is None:
            os.kill(family(self.process.pid)[-1], signal.SIGKILL)
            self.process.communicate(timeout=60)
        buildah("rm", self.name)
