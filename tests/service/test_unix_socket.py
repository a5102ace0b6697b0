"""hcovd on a Unix socket, and as the private child of another program."""

import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.programs import BIN, environment, wait_until


def assert_answers(hcov, address):
    np.save("x.npy", [1.0, 0.0])
    line = "matvec --grid 0:2:2 --kernel exponential --x x.npy --server"
    assert hcov([*line.split(), address])["y"] == pytest.approx([1, np.exp(-1)])


def run_to_end_of_input(address):
    return subprocess.run(
        [BIN / "hcovd", "--listen", address, "--stop-with-stdin"],
        input="ignored\n" * 10000,
        capture_output=True,
        text=True,
        env=environment({}),
        timeout=60,
        check=False,
    )


@pytest.mark.parametrize("name", ["s", "a b%41?c#d:1é", "s" * 107])
def test_a_socket_serves_its_owner_and_goes_at_exit(hcov, hcovd, name):
    server = hcovd(["--listen", f"unix:{name}"])
    assert Path(name).is_socket()
    assert Path(name).stat().st_mode & 0o077 == 0
    assert_answers(hcov, f"unix:{name}")
    assert server.stop() == 0
    assert not Path(name).exists()


def test_only_a_dead_socket_is_replaced(hcov, hcovd):
    server = hcovd("--listen unix:s")
    second = run_to_end_of_input("unix:s")
    assert (second.returncode, "another server listens" in second.stderr) == (1, True)
    assert_answers(hcov, "unix:s")
    server.kill()
    assert Path("s").is_socket()
    assert hcovd("--listen unix:s").address == "unix:s"
    assert_answers(hcov, "unix:s")


def test_other_files_are_left_alone():
    Path("file").write_text("kept")
    Path("folder").mkdir()
    Path("link").symlink_to("nowhere")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as datagrams:
        datagrams.bind("datagrams")
        for name in ("file", "folder", "link", "datagrams"):
            before = Path(name).lstat()
            run = run_to_end_of_input(f"unix:{name}")
            assert run.returncode == 1
            assert ("in use" if name == "datagrams" else "not a socket") in run.stderr
            assert Path(name).lstat() == before


def test_bad_paths_are_explained(hcov):
    np.save("x.npy", [1.0, 0.0])
    for address in ("unix:", "unix:" + "s" * 108):
        run = run_to_end_of_input(address)
        assert (run.returncode, "1 to 107 bytes" in run.stderr) == (2, True)
        line = f"matvec --grid 0:2:2 --kernel exponential --x x.npy --server {address}"
        assert "1 to 107 bytes" in hcov(line, status=2).stderr
    run = run_to_end_of_input("unix:absent/s")
    assert (run.returncode, "folder: No such file" in run.stderr) == (1, True)


def test_the_end_of_input_is_a_clean_stop():
    run = run_to_end_of_input("unix:s")
    assert (run.returncode, run.stdout) == (0, "listening on unix:s\n")
    assert not Path("s").exists()


def test_a_private_server_ends_with_a_killed_parent(hcov):
    script = "import subprocess, sys; subprocess.Popen(sys.argv[1:], stdin=subprocess.PIPE).wait()"
    child = [BIN / "hcovd", "--listen", "unix:s", "--stop-with-stdin"]
    with subprocess.Popen(
        [sys.executable, "-c", script, *child], stdout=subprocess.PIPE, env=environment({})
    ) as parent:
        try:
            assert parent.stdout.readline() == b"listening on unix:s\n"
            assert_answers(hcov, "unix:s")
        finally:
            parent.kill()
        wait_until(lambda: not Path("s").exists())
        assert parent.stdout.read() == b""  # It returns once the server has exited.
