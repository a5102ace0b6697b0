"""Provokes each message that the troubleshooting page quotes."""

import re
import subprocess
from pathlib import Path

import numpy as np

from tests.docs import pages
from tests.programs import BIN, environment
from tests.service.team import write_tokens

GRID = "--grid 0:2:2,0:2:2"
MODEL = f"{GRID} --kernel exponential"
SITES = "--sites wells.csv:x,y --obs wells.csv:head"

FILES = {
    "wells.csv": "x,y,head\n0,0,1\n1,0,2\n2,0,-999\n2,0,3\n",
    "gap.csv": "x,y\n0,0\n1,\n",
    "swapped.csv": "lat,lon\n10,95\n20,30\n",
    "ray.csv": "0,0.5,2,0.5\n",
    "one.txt": "1\n",
}

MISTAKES = [
    f"sample {MODEL} --sead 1",
    f"sample {MODEL} + nugget",
    f"sample {GRID} --kernel exponentail",
    "filter read plume",
    f"matvec {MODEL} --x wells.csv:haed",
    f"matvec {MODEL} --x line.npy",
    "sample --points gap.csv --kernel exponential",
    "sample --points swapped.csv --lonlat --kernel exponential",
    "rays --grid 0:1:2,0:1:2 --rays ray.csv",
    f"krige {MODEL} {SITES}",
    f"krige {MODEL} {SITES} --noise 1",
    f"krige {MODEL} {SITES} --missing -999",
    f"krige {MODEL} {SITES} --noise 1 --drift linear",
    f"krige {GRID} --kernel thin_plate {SITES} --noise 1 --variance",
    "solve --points line.npy --kernel gaussian --rhs line.npy",
    "solve --points line.npy --kernel gaussian --rhs line.npy --noise 1e-11 --tol 1e-13",
    "fit --sites line.npy --obs line.npy --kernel exponential",
    f"kalman {MODEL} --rays ray.csv --series wells.csv:head --times wells.csv:x --noise 1",
    "kle --grid 0:1:3000,0:1:3000 --kernel exponential --modes 100000",
]

# These need a long build, or an address beyond loopback; the source must hold them.
NOT_PROVOKED = {
    "the factorization outgrows the … GiB of memory that a build may take": "core/solver",
    "in clear text; use TLS": "client/cpp",
    "beyond loopback it needs --tls-cert and --tls-key": "server",
}


def server_messages(hcov, hcovd):
    server = hcovd()
    server.hcov(f"filter create plume {MODEL} --rays ray.csv --noise 1", out=None)
    yield server.hcov("filter step plume --step 3 --obs one.txt", status=2).stderr
    yield hcov(f"sample {MODEL} --server {server.address} --tls", status=1).stderr
    yield hcovd(write_tokens({"ann": "user"})).hcov(f"sample {MODEL}", status=1).stderr
    second = [BIN / "hcovd", "--listen", server.address]
    yield subprocess.run(
        second, capture_output=True, text=True, env=environment(None), timeout=60, check=False
    ).stderr


def source_of(folder):
    """With adjacent string literals joined."""
    text = "".join(path.read_text() for path in (pages.ROOT / folder).rglob("*.cc"))
    return re.sub(r'"\s+"', "", text)


def test_quoted_messages_are_real(hcov, hcovd):
    for name, text in FILES.items():
        Path(name).write_text(text)
    np.save("line.npy", np.linspace(0, 1, 101))
    printed = "".join(hcov(line, status=None).stderr for line in MISTAKES)
    printed += "".join(server_messages(hcov, hcovd))

    rows = pages.table_rows(pages.prose("docs/troubleshooting.md"))
    quoted = [row[0].strip("`") for row in rows if row[0].startswith("`")]
    assert set(NOT_PROVOKED) < set(quoted)
    for message in quoted:
        text = source_of(NOT_PROVOKED[message]) if message in NOT_PROVOKED else printed
        assert re.search(".+".join(map(re.escape, message.split("…"))), text), message
