"""A model, users and certificates for the tests of a shared server."""

import hashlib
import json
import re
import subprocess
import urllib.request
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from tests.cli import dense


class Problem:
    """A product on points too many to travel inline. Its files are in the working folder."""

    def __init__(self, size=3000, dimension=2, seed=0):
        rng = np.random.default_rng(seed)
        self.points = rng.uniform(size=(size, dimension))
        self.x = rng.standard_normal(size)
        np.save(f"points{seed}.npy", self.points)
        np.save(f"x{seed}.npy", self.x)
        self.model = f"--points points{seed}.npy --kernel exponential(length=0.3)"
        self.operand = f"--x x{seed}.npy --method h2"
        self.matvec = f"matvec {self.model} {self.operand}"

    def check(self, run):
        """Against 300 exact rows. Returns where the operator came from."""
        exact = np.exp(-cdist(self.points[:300], self.points) / 0.3) @ self.x
        assert dense.relative_error(run["y"][:300], exact) <= 1e-6
        return run.report["cache"]


def token_of(name):
    return "secret-" + name.encode().hex()


def as_user(name):
    return {"HCOV_TOKEN": token_of(name)}


def write_tokens(users):
    """`users` maps each name to its role and quotas. Returns the server's flag."""
    lines = []
    for name, rights in users.items():
        role, _, quotas = rights.partition(" ")
        digest = hashlib.sha256(token_of(name).encode()).hexdigest()
        lines.append(f"{name} {role} sha256:{digest} {quotas}\n")
    Path("tokens").write_text("".join(lines))
    return "--tokens tokens"


def certify(name, authority=None, host=None):
    """Writes NAME.pem and NAME.key; self-signed without an authority."""
    line = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 "
        f"-subj /CN={name} -keyout {name}.key -out {name}.pem"
    )
    if authority:
        line += f" -CA {authority}.pem -CAkey {authority}.key -addext basicConstraints=CA:FALSE"
    if host:
        line += f" -addext subjectAltName={host}"
    subprocess.run(line.split(), capture_output=True, check=True)


def listed(server, what="list", env=None):
    return json.loads(server.hcov(f"cache {what} --json", out=None, env=env).stdout)


def operators(server, env=None):
    return [entry for entry in listed(server, env=env) if entry["kind"] == "operator"]


def logged(server, rpc):
    """The log's records of one RPC. Every line of the log must be JSON."""
    records = [json.loads(line) for line in server.log.split("\n")[:-1]]
    return [record for record in records if record.get("rpc") == rpc]


class Metrics:
    """Of a server that has just started with --metrics."""

    LABEL = r'(\w+)="((?:[^"\\\n]|\\[\\"n])*)"'

    def __init__(self, server):
        line = server.process.stdout.readline()
        assert line.startswith("metrics on 127.0.0.1:")
        self._url = f"http://{line.split()[-1]}/metrics"

    def _lines(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self._url, timeout=20) as page:
            return page.read().decode().split("\n")[:-1]

    def names(self):
        return {re.match(r"\w+", line)[0] for line in self._lines() if not line.startswith("#")}

    def total(self, name, **labels):
        """The sum of the samples with these labels. Every line of the page must be well formed."""
        values = []
        for line in self._lines():
            if line.startswith("#"):
                continue
            sample = re.fullmatch(rf"(\w+)(?:\{{(?:{self.LABEL},?)*\}})? (?P<value>\S+)", line)
            assert sample, line
            found = {key: json.loads(f'"{text}"') for key, text in re.findall(self.LABEL, line)}
            if sample[1] == name and labels.items() <= found.items():
                values.append(float(sample["value"]))
        return sum(values)
