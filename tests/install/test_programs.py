"""The programs and the protocol files, from a prefix and from the Debian package."""

import re
import shutil

import numpy as np
import pytest

from tests import programs
from tests.cli import dense
from tests.install.tools import BUILD, files_below, install, run


@pytest.fixture(scope="module")
def deb(tmp_path_factory):
    if not shutil.which("dpkg-shlibdeps"):
        pytest.skip("this is not Debian")
    folder = tmp_path_factory.mktemp("deb")
    run("cpack", "--config", BUILD / "CPackConfig.cmake", "-B", folder)
    (package,) = folder.glob("hcov_*.deb")
    return package


@pytest.fixture(scope="module")
def unpacked(deb):
    run("dpkg-deb", "--extract", deb, deb.parent / "root")
    return deb.parent / "root/usr"


@pytest.mark.parametrize("source", ["prefix", "unpacked"])
def test_the_main_job(source, request, monkeypatch, hcov, hcovd):
    monkeypatch.setattr(programs, "BIN", request.getfixturevalue(source) / "bin")
    axes = [(0, 70, 60), (0, 40, 40)]
    random = np.random.default_rng(1)
    depths = random.uniform(0, 40, (2, 50))
    rays = np.column_stack([np.zeros(50), depths[0], np.full(50, 70), depths[1]])
    points, h = dense.centres(axes), dense.ray_lengths(axes, rays)
    times = h @ (0.5 + 0.1 * np.sin(points[:, 1] / 4)) + random.normal(0, 0.1, 50)
    np.savetxt("survey.txt", np.column_stack([rays, times]))
    exact = dense.posterior(
        dense.exponential(points, 10), h, 0.01 * np.eye(50), times, np.ones((len(points), 1))
    )

    line = (
        f"invert {dense.grid_option(axes)} --kernel exponential(length=10) --method h2 "
        "--rays survey.txt:1-4 --obs survey.txt:5 --noise 0.01 --variance --plot"
    )
    server = hcovd()
    results = [hcov(line, "alone"), server.hcov(line, "first"), server.hcov(line, "second")]
    for result in results:
        dense.assert_posterior(result, exact, 1)
        assert (result.out / "mean.png").read_bytes().startswith(b"\x89PNG")
    assert [result.report["cache"] for result in results] == ["built", "built", "memory"]


def test_the_programs_install_alone(tmp_path):
    files = files_below(install(tmp_path / "prefix", "programs"))
    assert {file for file in files if not file.endswith("/copyright")} == {"bin/hcov", "bin/hcovd"}
    assert "FFTW" in (tmp_path / "prefix/share/doc/hcov/copyright").read_text()


def test_the_programs_keep_the_blas_that_they_were_linked_with(unpacked):
    def blas(program):
        return re.search(r"libopenblas\S* => (\S+)", run("ldd", program).stdout)[1]

    for name in ["hcov", "hcovd"]:
        assert blas(unpacked / "bin" / name) == blas(programs.BIN / name)


def test_the_protocol_files_are_complete(prefix):
    folder = prefix / "share/hcov/proto"
    run("protoc", "-I", folder, "--descriptor_set_out=set", folder / "hcov/v1/service.proto")


def test_no_text_names_the_checkout_or_the_first_prefix(prefix):
    texts = [path for path in prefix.rglob("*") if path.suffix in (".cmake", ".h")]
    assert len(texts) > 2
    for path in texts:
        for place in (programs.ROOT, BUILD, prefix.parent):
            assert str(place) not in path.read_text(), path


def test_the_package_holds_what_an_installation_does(unpacked, prefix):
    assert files_below(unpacked) == files_below(prefix)
    for name in ["hcov", "hcovd"]:
        assert "no symbols" in run("nm", unpacked / "bin" / name).stderr


def test_the_package_depends_on_what_the_programs_link_and_load(deb):
    field = run("dpkg-deb", "--field", deb, "Depends").stdout
    required = [item.split()[0] for item in field.split(",") if "|" not in item]
    for name in ["libfftw3", "libgrpc++", "libjemalloc", "libnetcdf", "libopenblas0-pthread"]:
        assert any(package.startswith(name) for package in required), field
    # This name is derived from a soname, not found by dpkg-shlibdeps.
    run("dpkg-query", "--show", *(name for name in required if "netcdf" in name))
    assert not any(package.endswith("-dev") for package in required)
