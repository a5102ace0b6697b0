"""Runs examples as a reader would, but within the working folder and against our own server."""

import re
import shutil
import subprocess
from pathlib import Path

from tests.docs.inputs import make_inputs
from tests.programs import BIN, environment
from tests.service.team import operators

# All that an example can find on its path, beside hcov and hcovd.
TOOLS = ["cat", "flock", "grep", "head", "ls", "mkdir", "tail", "tar"]
ADDRESS = "127.0.0.1:7400"
ENTRY = "3fa85f64"
JOB, CALL = "5717e4562b3fc2c9", "63f66afa63fa85f6"
# A job's name is also the id of its call.
DETACHED = {
    JOB: "sample --grid 0:1:9 --kernel gaussian",
    CALL: "solve --grid 0:1:70,0:1:70,0:1:70 --kernel exponential --logdet",
}
SEPARATOR = "<<< end of example >>>"

# An example's hcovd would serve for ever, so it ends once it is ready.
PREAMBLE = r"""
set -euo pipefail
hcovd() {
  if [[ ${1-} == token ]]; then command hcovd "$@"; return; fi
  if [[ ${1-} == probe ]]; then command hcovd "$@" --listen "$our_server"; return; fi
  local output line
  exec {output}< <(exec hcovd "$@" --listen 127.0.0.1:0)
  local server=$!
  read -r -u "$output" line
  kill "$server"
  wait "$server"
  [[ $line == "listening on 127.0.0.1:"* ]]
}
"""


def confine(script, address):
    """Points a script at our server and our folder, and refuses one that reaches further."""
    script = re.sub(r"(--listen|--metrics)[ =]\S+", r"\1 127.0.0.1:0", script)
    script = re.sub(r"unix:\S+", ADDRESS, script).replace("/var/lib/hcov", "store")
    servers = re.findall(r"(?:--server[ =]|HCOV_SERVER=)(\S+)", script)
    assert set(servers) <= {ADDRESS}, "an example that names another server must not be run"
    assert not re.search(r"(^|[\s=>'\"])(\.\.)?/\w", script), "nor one with a path outside"
    return script.replace(ADDRESS, address)


def an_entry(server):
    make_inputs("wells.csv x.npy")
    server.hcov("matvec --points wells.csv:x,y --kernel gaussian --x x.npy", out="warm")
    return operators(server)[0]["id"]


def run_examples(examples, server):
    """Runs them in one shell, and returns what each printed."""
    script = confine("".join(f"{code}\necho '{SEPARATOR}'\n" for code in examples), server.address)
    make_inputs(script)
    if ENTRY in script:
        script = script.replace(ENTRY, an_entry(server))
    for name, line in DETACHED.items():
        if name in script:
            script = script.replace(name, server.hcov(f"{line} --detach", None).stdout.strip())
    tools = Path("tools").resolve()
    tools.mkdir()
    for program in [BIN / "hcov", BIN / "hcovd", *map(shutil.which, TOOLS)]:
        (tools / Path(program).name).symlink_to(program)
    run = subprocess.run(
        [shutil.which("bash"), "-c", f"our_server={server.address}{PREAMBLE}set -v\n{script}"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        env=environment({"PATH": str(tools), "HOME": str(Path.cwd())}),
        timeout=600,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.split(f"{SEPARATOR}\n")[:-1]
