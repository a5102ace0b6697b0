"""A user's CMake project, built against an installation."""

import platform
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tests import programs
from tests.cli import dense
from tests.install.tools import files_below, install, run


def configure(prefix, component, succeeds=True):
    shutil.copytree(Path(__file__).parent / "consumer", "source")
    options = [f"-DCMAKE_PREFIX_PATH={prefix}", f"-DCOMPONENT={component}"]
    return run("cmake", "-G", "Ninja", "-S", "source", "-B", "build", *options, succeeds=succeeds)


def assert_answers(result):
    """The problem is that of consumer/problem.h."""
    product, mean, variance = np.loadtxt(result.stdout.splitlines())
    axes = [(0, 70, 60), (0, 40, 40)]
    z = np.sqrt(3) * cdist(dense.centres(axes), dense.centres(axes)) / 10
    q = (1 + z) * np.exp(-z)
    wave = np.sin(np.arange(len(q)) ** 2)
    rays = np.array([[0, 3.3 + 10 * (ray % 4), 70, 2.1 + 8 * (ray % 5)] for ray in range(20)])
    exact_mean, _, exact_variance = dense.posterior(
        q, dense.ray_lengths(axes, rays), 1e-2 * np.eye(20), wave[:20], np.ones((len(q), 1))
    )
    assert dense.relative_error(product, q @ wave) <= 1e-6
    assert np.linalg.norm(mean - exact_mean) <= 1e-4 * np.linalg.norm(mean - mean.mean())
    assert np.abs(variance - exact_variance).max() <= 1e-4
    assert "nu" in result.stderr


@pytest.mark.parametrize("component", ["client", "core"])
def test_a_component_serves_alone_from_a_moved_prefix(
    component, tmp_path, prefix, hcovd, monkeypatch
):
    configure(install(tmp_path / "first", component).rename(tmp_path / "moved"), component)
    run("cmake", "--build", "build")
    monkeypatch.setattr(programs, "BIN", prefix / "bin")
    assert_answers(run("build/consumer", *([hcovd().address] if component == "client" else [])))
    assert ("fftw" in run("ldd", "build/consumer").stdout) == (component == "core")


def test_only_the_two_entries_lie_outside_detail(prefix):
    headers = files_below(prefix / "include")
    public = {header for header in headers if not header.startswith("hcov/detail/")}
    assert public == {"hcov/client.h", "hcov/core.h"}
    assert not any("internal" in header for header in headers)


def test_a_missing_component_is_named(tmp_path):
    result = configure(install(tmp_path / "prefix", "client"), "core", succeeds=False)
    assert "The component core of hcov is not installed" in result.stderr


def test_a_missing_dependency_is_named(prefix, monkeypatch):
    monkeypatch.setenv("PKG_CONFIG_LIBDIR", str(prefix))
    assert "libgrpc++-dev" in configure(prefix, "client", succeeds=False).stderr


@pytest.mark.parametrize(
    ("header", "flags", "advice"),
    [
        ("client", "-mavx2", "-mno-avx"),
        ("core", "-mavx2 -DEIGEN_USE_BLAS -DEIGEN_MAX_ALIGN_BYTES=16", "-mno-avx"),
        ("core", "", "needs EIGEN_USE_BLAS"),
        ("client", "-fsanitize=address", "-DEIGEN_MALLOC_ALREADY_ALIGNED=1"),
        ("client", "-DEIGEN_DEFAULT_TO_ROW_MAJOR", "column-major"),
        ("client", "-D_GLIBCXX_DEBUG", "standard containers"),
        ("client", "-march=native -mno-avx", None),
        ("client", "-fsanitize=address -DEIGEN_MALLOC_ALREADY_ALIGNED=1", None),
    ],
)
def test_flags_that_would_corrupt_memory_do_not_compile(prefix, header, flags, advice):
    if "avx" in flags and platform.machine() != "x86_64":
        pytest.skip("AVX is of x86-64")
    Path("use.cc").write_text(f"#include <hcov/{header}.h>\n")
    words = [*flags.split(), *run("pkg-config", "--cflags", "eigen3").stdout.split()]
    words += ["-std=c++20", "-I", prefix / "include", "-E", "use.cc", "-o", "use.ii"]
    result = run("c++", *words, succeeds=advice is None)
    assert advice is None or advice in result.stderr
