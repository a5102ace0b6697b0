"""The protocol's page: its client, made from the .proto files alone, and its list of RPCs."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.programs import ROOT, environment

PAGE = (ROOT / "docs/protocol.md").read_text()


def block(language):
    (code,) = re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)
    return code


def test_the_stock_client_gets_the_dense_answer(hcovd):
    env = environment({"PROTOS": str(ROOT / "proto")})
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
    subprocess.run(["bash", "-e", "-c", block("sh")], env=env, check=True)
    Path("client.py").write_text(
        block("python").replace("127.0.0.1:7400", hcovd().address)
        + "np.savez('out', x=x, y=y, chunks=len(chunks), source=operator_pb2.__file__)"
    )
    subprocess.run([sys.executable, "client.py"], env=env, check=True, timeout=120)

    out = np.load("out.npz")
    assert Path(str(out["source"])).resolve().is_relative_to(Path.cwd().resolve())
    assert (out["chunks"], out["y"].shape) == (5, (300_000, 2))
    east, north = np.meshgrid((np.arange(600) + 0.5) / 10, (np.arange(500) + 0.5) / 20)
    east, north, x = east.ravel(), north.ravel(), out["x"]
    rows = np.linspace(0, len(x) - 1, 40, dtype=int)  # Some in every chunk.
    exact = [2 * np.exp(-np.hypot(east - east[i], north - north[i]) / 10) @ x for i in rows]
    np.testing.assert_allclose(out["y"][rows], exact, rtol=0, atol=1e-8)


def test_the_page_lists_every_rpc():
    service = (ROOT / "proto/hcov/v1/service.proto").read_text()
    table = PAGE[: PAGE.index("\n## ")]
    names = " ".join(re.findall(r"^\|([^|]*)\|", table, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", names)) == set(re.findall(r"rpc (\w+)\(", service))
