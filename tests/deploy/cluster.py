"""Three hcovd on one store behind HAProxy, which runs deploy/haproxy.cfg as it is."""

import contextlib
import json
import re
import socket
import subprocess
import urllib.error
import urllib.request
from pathlib import Path

import hcov
from tests.programs import ROOT, Hcov, Hcovd, environment, wait_until
from tests.service.team import Metrics, as_user, certify, token_of, write_tokens

USERS = {"ann": "user", "bob": "user", "cy": "user", "dee": "user uploads=1MiB"}


def bound_socket():
    """HAProxy inherits it, so that nothing can take the port in between."""
    bound = socket.socket()
    bound.bind(("127.0.0.1", 0))
    return bound


class Replica(Hcovd):
    def start(self, flags=None):
        super().start(flags)
        self.metrics = Metrics(self)

    @property
    def calls_in_progress(self):
        return self.metrics.total("hcov_calls_in_progress")

    def calls(self, *rpcs):
        """Its log's records of these RPCs, or of all."""
        records = [json.loads(line) for line in self.log.split("\n")[:-1] if line.startswith("{")]
        return [r for r in records if "rpc" in r and (not rpcs or r["rpc"] in rpcs)]


class Cluster(contextlib.ExitStack):
    """Its files are in the working folder."""

    def __init__(self):
        super().__init__()
        certify("ca")
        certify("tls", "ca", "IP:127.0.0.1")
        certify("replica", "ca", "DNS:hcovd,IP:127.0.0.1")
        for name in "ca", "tls":
            Path(f"{name}.pem").rename(f"{name}.crt")
        self._authority = str(Path("ca.crt").resolve())
        flags = (
            f"{write_tokens(USERS)} --tls-cert replica.pem --tls-key replica.key --store store "
            "--store-size 2GiB --memory 1GiB --metrics 0"
        )
        with contextlib.ExitStack() as started:
            self.replicas = [started.enter_context(Replica(flags, f"log{i}")) for i in range(3)]
            started.callback(self._start_haproxy().communicate)
            started.callback(self._haproxy.kill)
            self.await_states("UP", "UP", "UP")
            self.enter_context(started.pop_all())

    def _start_haproxy(self):
        with bound_socket() as front, bound_socket() as status, open("haproxy.log", "w") as log:
            self.address = f"127.0.0.1:{front.getsockname()[1]}"
            self._status = f"http://127.0.0.1:{status.getsockname()[1]}"
            status.listen()
            settings = {
                "HCOV_LISTEN": f"fd@{front.fileno()}",
                "HCOV_STATUS": f"fd@{status.fileno()}",
                "HCOV_TLS_DIR": str(Path.cwd()),
                **{f"HCOV_REPLICA_{i}": r.address for i, r in enumerate(self.replicas, 1)},
            }
            self._haproxy = subprocess.Popen(
                ["haproxy", "-db", "-f", ROOT / "deploy/haproxy.cfg"],
                stdout=log,
                stderr=log,
                pass_fds=[front.fileno(), status.fileno()],
                env=environment(settings),
            )
        return self._haproxy

    def status_page(self, path):
        """The HTTP status and the text."""
        assert self._haproxy.poll() is None, Path("haproxy.log").read_text()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(self._status + path, timeout=20) as page:
                return page.status, page.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, ""

    def states(self):
        """What HAProxy makes of each replica: UP, NOLB while it drains, or DOWN."""
        page = self.status_page("/metrics")[1]
        return tuple(re.findall(r'^haproxy_server_status{.*state="(\w+)"} 1$', page, re.MULTILINE))

    def await_states(self, *states):
        wait_until(lambda: self.states() == states, 60)

    def await_state(self, replica, state):
        wait_until(lambda: self.states()[self.replicas.index(replica)] == state, 60)

    def open_calls(self, replica):
        """As HAProxy counts them, so that a frozen replica has them too."""
        name = f"replica{self.replicas.index(replica) + 1}"
        page = self.status_page("/metrics")[1]
        return int(re.search(rf'haproxy_server_current_sessions{{.*"{name}"}} (\d+)', page)[1])

    def busy_replica(self):
        wait_until(lambda: any(replica.calls_in_progress for replica in self.replicas))
        (busy,) = [replica for replica in self.replicas if replica.calls_in_progress]
        return busy

    def client(self, user, via=None, **options):
        """Through HAProxy, unless `via` is a replica or a relay."""
        address = (via or self).address
        client = hcov.Client(address, token=token_of(user), tls_ca=self._authority, **options)
        return self.enter_context(client)

    def spawn(self, user, line, out=None, via=None):
        """Starts `hcov`, without waiting."""
        words = [*line.split(), "--server", (via or self).address, "--tls-ca", self._authority]
        command = Hcov(words, out, as_user(user))
        self.callback(command.process.kill)
        return command

    def hcov(self, user, line, out=None, status=0, via=None):
        return self.spawn(user, line, out, via).finish(status)

    def calls(self, *rpcs):
        """Of all replicas, in order of time, each with its `replica`."""
        calls = [call | {"replica": r} for r in self.replicas for call in r.calls(*rpcs)]
        return sorted(calls, key=lambda call: call["time"])
