"""Validates the Dockerfile and deploy/, and holds them to what a real hcovd takes and reports."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import grpc
import pytest
import yaml

from tests.docs.helps import ask
from tests.programs import BIN, ROOT, environment, wait_until
from tests.service.team import Metrics, Problem, as_user, certify, write_tokens

pytestmark = pytest.mark.usefixtures("work_in_scratch_folder")

DEPLOY = ROOT / "deploy"
UNIT = DEPLOY / "systemd/hcovd.service"
ALERTS = DEPLOY / "prometheus/alerts.yaml"


def check(*command, env=None):
    run = subprocess.run(command, capture_output=True, text=True, env=environment(env), check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    return run


def first_available(*commands):
    """Debian 12 packages none of these in a version that will do."""
    for command in map(str.split, commands):
        asked = [*command, "--help"]
        if shutil.which(command[0]):
            said = subprocess.run(asked, capture_output=True, text=True, check=False).stdout
            if " ".join(command) in said or "docker compose" in said:
                return command
    pytest.skip(f"needs {' or '.join(commands)}")


def load(path):
    return yaml.safe_load((DEPLOY / path).read_text())


def pod_variables(path):
    workload = next(yaml.safe_load_all((DEPLOY / path).read_text()))
    (container,) = workload["spec"]["template"]["spec"]["containers"]
    return workload, {item["name"]: item.get("value") for item in container["env"]}


def server_variables(kind):
    if kind == "systemd":
        return dict(re.findall(r"^Environment=(\w+)=(.*)", UNIT.read_text(), re.MULTILINE))
    image = dict(re.findall(r"(HCOVD_\w+)=(\S+)", (ROOT / "Dockerfile").read_text()))
    if kind == "kubernetes":
        return image | pod_variables("kubernetes/hcovd.yaml")[1]
    given = load("compose/common.yaml")["services"]["hcovd"]["environment"]
    return image | {name: re.sub(r"\$\{\w+:-(.*)\}", r"\1", text) for name, text in given.items()}


@pytest.fixture
def secrets():
    certify("ca")
    certify("tls", "ca", "DNS:hcovd,IP:127.0.0.1")
    for name in ("ca", "tls"):
        Path(f"{name}.pem").rename(f"{name}.crt")
    write_tokens({"ann": "user"})


def test_dockerfile():
    check("hadolint", ROOT / "Dockerfile")


@pytest.mark.parametrize("kind", ["compose", "kubernetes", "systemd"])
def test_hcovd_serves_with_the_settings_of(kind, secrets, hcovd):
    variables = server_variables(kind)
    # hcovd would ignore a misspelt variable.
    flags = {"--" + name.removeprefix("HCOVD_").lower().replace("_", "-") for name in variables}
    assert {"--tls-cert", "--tokens"} <= flags <= ask("hcovd").flags - {"--allow-insecure"}
    here = {name: Path(text).name for name, text in variables.items()}
    server = hcovd(env=here | {"HCOVD_METRICS": "127.0.0.1:0"})
    check(BIN / "hcovd", "probe", env=here | {"HCOVD_LISTEN": server.address})
    problem = Problem()
    problem.check(server.hcov(f"{problem.matvec} --tls-ca ca.crt", env=as_user("ann")))


@pytest.mark.parametrize("name", ["single", "replicas"])
def test_compose(name):
    compose = first_available("docker compose", "docker-compose")
    arguments = ["--file", DEPLOY / f"compose/{name}.yaml", "config", "--format", "json"]
    services = json.loads(check(*compose, *arguments, env={"HCOV_SECRETS": "/s"}).stdout)[
        "services"
    ]
    for service in services.values():
        for volume in service["volumes"]:
            if volume["type"] == "bind" and not volume["source"].startswith("/s"):
                assert Path(volume["source"]).is_file()
    jobs = load(f"prometheus/{name}.yaml")["scrape_configs"]
    scraped = {
        target.split(":")[0] for job in jobs for target in job["static_configs"][0]["targets"]
    }
    assert scraped == services.keys() - {"prometheus"}


def validate(*files):
    said = check("kubernetes-validate", "--strict", *files).stdout
    # A kind without a schema is only a warning.
    kinds = sum(len(re.findall("^kind:", Path(file).read_text(), re.MULTILINE)) for file in files)
    assert said.count("INFO") == kinds, said


def test_kubernetes_resources():
    listed = {DEPLOY / path for path in load("kustomization.yaml")["resources"]}
    assert listed == set(DEPLOY.glob("kubernetes/*"))
    validate(*listed)


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_a_claim_that_root_owns_is_handed_to_the_server():
    pod = pod_variables("kubernetes/hcovd.yaml")[0]["spec"]["template"]["spec"]
    (first,) = pod["initContainers"]
    (mount,) = first["volumeMounts"]
    assert mount in pod["containers"][0]["volumeMounts"]
    Path("claim").mkdir(0o755)
    check(*(word.replace(mount["mountPath"], "claim") for word in first["command"]))
    assert Path("claim").stat().st_uid == pod["securityContext"]["runAsUser"]


def test_kustomization():
    kustomize = first_available("kustomize build", "kubectl kustomize")
    Path("all.yaml").write_text(check(*kustomize, DEPLOY).stdout)
    validate("all.yaml")


def test_haproxy_gets_every_replica(secrets):
    config = DEPLOY / "haproxy.cfg"
    lines = re.sub("#.*", "", config.read_text())
    replicas = set(re.findall(r"HCOV_REPLICA_\d+", lines))
    assert len(replicas) == pod_variables("kubernetes/hcovd.yaml")[0]["spec"]["replicas"]
    compose = (
        load(f"compose/{name}.yaml")["services"]["haproxy"] for name in ("common", "replicas")
    )
    for given in (
        {name for service in compose for name in service["environment"]},
        pod_variables("kubernetes/proxy.yaml")[1].keys() - {"NAMESPACE"},
    ):
        assert replicas <= given <= set(re.findall(r"HCOV_\w+", lines))
    addresses = {name: f"127.0.0.1:{port}" for port, name in enumerate(replicas, 7401)}
    check("haproxy", "-c", "-f", config, env=addresses | {"HCOV_TLS_DIR": str(Path.cwd())})


def test_systemd_unit():
    unit = Path(UNIT.name).resolve()
    unit.write_text(UNIT.read_text().replace("ExecStart=hcovd", f"ExecStart={BIN}/hcovd"))
    # A misspelt key is only a warning.
    assert UNIT.name not in check("systemd-analyze", "verify", unit).stderr
    check("systemd-analyze", "security", "--offline=true", "--threshold=15", unit)


def test_prometheus():
    folder = ALERTS.parent
    check("promtool", "check", "config", folder / "single.yaml", folder / "replicas.yaml")
    check("promtool", "test", "rules", folder / "alerts_test.yaml")
    fired, defined = (
        set(re.findall(r"alert(?:name)?: (\w+)", file.read_text()))
        for file in (folder / "alerts_test.yaml", ALERTS)
    )
    assert fired == defined


def test_alerts_name_metrics_that_a_server_has(hcovd):
    server = hcovd("--store store --metrics 0")
    metrics = Metrics(server)
    server.hcov(Problem().matvec)
    server.hcov("matvec --model absent --x x0.npy", status=None)
    assert set(re.findall(r"hcov_\w+", ALERTS.read_text())) <= metrics.names()
    # Statuses are spelt as in gRPC, as the alerts assume.
    wait_until(lambda: metrics.total("hcov_requests_total", status="NOT_FOUND") > 0)
    statuses = "|".join(re.findall(r'status=~"(.*?)"', ALERTS.read_text())).split("|")
    assert set(statuses) <= grpc.StatusCode.__members__.keys()
