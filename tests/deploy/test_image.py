"""The image, run for real. `scripts/test-deploy image` builds it first."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from bench import crosswell
from tests.cli import dense
from tests.deploy.container import Container, image_config
from tests.service.team import Problem, as_user, certify, write_tokens

pytestmark = pytest.mark.usefixtures("work_in_scratch_folder")

USER = 7400
STORE = "/var/lib/hcov"
ANN = as_user("ann") | {"HCOV_TLS_CA": "ca.pem"}


@pytest.fixture
def team_container():
    """Makes containers with TLS, tokens and one volume for the store."""
    certify("ca")
    certify("server", "ca", "IP:127.0.0.1")
    write_tokens({"ann": "user"})
    for folder in ("secrets", "store"):
        Path(folder).mkdir()
        shutil.chown(folder, USER, USER)
    for name in ("server.pem", "server.key", "tokens"):
        shutil.chown(shutil.move(name, "secrets"), USER, USER)
    return lambda: Container(
        {"secrets": "/etc/hcov:ro", "store": STORE},
        {
            "HCOVD_TLS_CERT": "/etc/hcov/server.pem",
            "HCOVD_TLS_KEY": "/etc/hcov/server.key",
            "HCOVD_TOKENS": "/etc/hcov/tokens",
        },
    )


def test_inverts_a_survey_as_the_host_does(team_container, hcov):
    survey = crosswell.Survey(60)
    points, h = survey.centres(), survey.operator().toarray()
    times = survey.travel_times(points, 1)[:, 0]
    np.save("rays.npy", crosswell.rays())
    np.save("times.npy", times)
    job = (
        f"invert {survey.grid_option} --kernel exponential(length=10) --method h2 "
        "--rays rays.npy --obs times.npy --noise 0.01 --variance"
    )
    with team_container() as container:
        container.start()
        inside = container.hcov(job, "inside", env=ANN)
    q, r = dense.exponential(points, 10), 0.01 * np.eye(len(h))
    dense.assert_posterior(inside, dense.posterior(q, h, r, times, np.ones((len(q), 1))), 1)
    host = hcov(job, "host")
    dense.assert_posterior(inside, (host["mean"], host["drift"], host["variance"]), 1, 1e-8)


def test_life_cycle(team_container):
    problem = Problem()
    for source in ("built", "disk"):
        with team_container() as container:
            container.start()
            assert Path(f"/proc/{container.pid}/status").stat().st_uid == USER
            assert container.is_healthy()
            assert problem.check(container.hcov(problem.matvec, env=ANN)) == source
            stranger = container.hcov(problem.matvec, status=None, env=ANN | as_user("bob"))
            assert "token" in stranger.stderr
            assert container.stop() == 0
            assert not container.is_healthy()


def test_refuses_to_start_without_tls_and_authentication():
    with Container() as container:
        # In an empty network, so that nothing is exposed even if it does start.
        run = container.run(["timeout", 20, *image_config()["Entrypoint"]], ["unshare", "--net"])
    assert run.returncode == 2
    assert "'0.0.0.0:7400' without TLS and authentication" in run.stderr


def test_holds_the_programs_and_their_libraries_alone():
    assert image_config()["Volumes"] == {STORE: {}}
    with Container() as container:
        assert container.run(f"stat --format=%u {STORE}").stdout == f"{USER}\n"
        assert container.run("hcov --version").returncode == 0
        assert "/openblas-pthread/" in container.run("ldd /usr/local/bin/hcovd").stdout
        packages = container.run(
            ["dpkg-query", "--show", "--showformat=${Package} "]
        ).stdout.split()
    assert "libtbb12" in packages
    assert not [name for name in packages if name.endswith("-dev") or name in ("gcc", "cmake")]
