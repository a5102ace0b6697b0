"""The Python package in fresh virtual environments. These tests use pip's package index."""

import re
import shutil
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest

from tests.cli import dense
from tests.install.tools import BUILD, run
from tests.programs import ROOT

PIP_INSTALL = ["install", "--quiet", "--no-compile", "--disable-pip-version-check"]

PROGRAM = """
import hcov
import numpy as np

hcov.connect()
q = hcov.Covariance(np.load("points.npy"), hcov.kernels.exponential(length=2), method="h2")
np.save("y.npy", q @ np.load("x.npy"))
print(hcov.__file__)
"""


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """What the package is built from, with uncommitted changes, as a git repository."""
    folder = tmp_path_factory.mktemp("repository")
    for part in ["client/python", "proto"]:
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("dist"))
    shutil.copy(ROOT / ".gitignore", folder)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--no-gpg-sign", "--no-verify", "--message=Snapshot")
    return folder


@pytest.fixture(scope="module")
def sources(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, repository / "client/python")
    (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    url = f"git+{repository.as_uri()}#subdirectory=client/python"
    return {"wheel": wheel, "sdist": sdist, "git": url}


@pytest.fixture(scope="module")
def dependencies(sources, tmp_path_factory):
    """Those that the wheel declares, and no others. Unpacking them once saves most of the time."""
    folder = tmp_path_factory.mktemp("dependencies")
    pins = ["--constraint", ROOT / "scripts/packages/pip-test.txt"]
    run(sys.executable, "-m", "pip", *PIP_INSTALL, *pins, "--target", folder, sources["wheel"])
    for own in folder.glob("hcov*"):
        shutil.rmtree(own)
    return folder


def fresh_environment(home, dependencies, *installed):
    """Its Python, and its folder of packages."""
    venv.create(home, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    (packages / "dependencies.pth").write_text(f"{dependencies}\n")
    python = home / "bin/python"
    run(sys.executable, "-m", "pip", "--python", python, *PIP_INSTALL, *installed)
    return python, packages


def test_the_wheels_alone_run_the_main_job(sources, dependencies, tmp_path):
    run(sys.executable, ROOT / "client/python/programs/pack.py", BUILD, tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    python, packages = fresh_environment(tmp_path / "venv", dependencies, sources["wheel"], wheel)
    run(python, "-I", ROOT / "tests/install/main_job.py", env={"PATH": str(python.parent)})
    run(python, "-I", "-c", "import hcov; hcov.connect()", env={"PATH": ""})

    # What every manylinux system has.
    system = r"/lib(c|m|mvec|dl|rt|pthread|resolv|gcc_s|stdc\+\+|z|atomic|expat)\.so"
    loaded = run(
        "ldd", *packages.glob("hcov_programs/bin/*"), *packages.glob("hcov_programs/lib/*")
    )
    outside = set(re.findall(rf"=> (?!{re.escape(str(packages))})(\S+)", loaded.stdout))
    assert [library for library in outside if not re.search(system, library)] == []
    notices = {path.parent.name for path in packages.glob("hcov_programs-*/licenses/*/copyright")}
    assert {"libfftw3-double3", "libopenblas0-pthread", "libnetcdf19", "libeigen3-dev"} <= notices


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_a_product_through_the_installed_server(source, sources, dependencies, prefix, tmp_path):
    python, packages = fresh_environment(tmp_path / "venv", dependencies, sources[source])
    random = np.random.default_rng(2)
    points, x = random.uniform(0, 10, (2500, 2)), random.normal(size=2500)
    np.save("points.npy", points)
    np.save("x.npy", x)
    result = run(python, "-I", "-c", PROGRAM, env={"PATH": str(prefix / "bin")})
    assert Path(result.stdout.strip()).is_relative_to(packages)
    assert (packages / "hcov/py.typed").exists()
    assert dense.relative_error(np.load("y.npy"), dense.exponential(points, 2) @ x) <= 1e-6
