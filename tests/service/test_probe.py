"""`hcovd probe`, the health check of containers."""

import signal
import subprocess

import pytest

from tests.programs import BIN, environment, wait_until
from tests.service.team import Metrics, Problem, certify, write_tokens

TLS = "--tls-cert server.pem --tls-key server.key"


def probe(address, flags=""):
    return subprocess.run(
        [BIN / "hcovd", "probe", *flags.split()],
        env=environment({"HCOVD_LISTEN": address}),
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )


@pytest.mark.parametrize("flags", ["", "--listen unix:socket"])
def test_follows_the_server(hcovd, flags):
    server = hcovd(flags)
    assert probe(server.address).returncode == 0
    server.stop()
    run = probe(server.address)
    assert run.returncode == 1
    assert f"no answer from {server.address}" in run.stderr


@pytest.mark.parametrize("wildcard", ["0.0.0.0", "[::]"])
def test_finds_a_wildcard_on_loopback(hcovd, wildcard):
    assert probe(hcovd().address.replace("127.0.0.1", wildcard)).returncode == 0


def test_needs_neither_a_token_nor_a_certificate_for_its_address(hcovd):
    certify("ca")
    certify("server", "ca", "DNS:hcov.example.org")
    flags = f"{TLS} {write_tokens({'ann': 'user'})}"
    server = hcovd(flags)
    assert probe(server.address, flags).returncode == 0
    assert probe(server.address).returncode == 1


def test_presents_a_certificate_under_mutual_tls(hcovd):
    certify("server")
    certify("clients")
    certify("ann", "clients")
    server = hcovd(f"{TLS} --tls-client-ca clients.pem")
    assert probe(server.address, TLS).returncode == 1
    assert probe(server.address, "--tls-cert ann.pem --tls-key ann.key").returncode == 0


def test_fails_while_the_server_drains(hcovd):
    server = hcovd("--metrics 0")
    metrics = Metrics(server)
    client = server.spawn(Problem(100_000, dimension=3).matvec)
    try:
        wait_until(lambda: metrics.total("hcov_jobs_running") > 0)
        server.process.send_signal(signal.SIGTERM)
        wait_until(lambda: "is not serving" in probe(server.address).stderr)
    finally:
        client.process.kill()
        client.finish(None)


def test_refuses_port_zero():
    run = probe("127.0.0.1:0")
    assert run.returncode == 2
    assert "needs the port" in run.stderr
