"""pack.py BUILD FOLDER: leaves in FOLDER the wheel of the programs that BUILD has.

It needs Debian, whose packages supply the notices of the libraries, and the tools of
scripts/packages/pip-package.txt.
"""

import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PACKAGE = "hcov_programs"
METADATA = """\
Metadata-Version: 2.1
Name: hcov-programs
Version: {version}
Summary: The programs hcov and hcovd, with the libraries that they need
Requires-Python: >=3.11
"""
WHEEL = "Wheel-Version: 1.0\nRoot-Is-Purelib: false\nTag: py3-none-linux_{machine}\n"
ENTRY_POINTS = f"[console_scripts]\nhcov = {PACKAGE}:hcov\nhcovd = {PACKAGE}:hcovd\n"


def run(*words: str | Path) -> str:
    tools = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.check_output(words, text=True, env=os.environ | {"PATH": tools})


def add_notices(libraries: set[str], folder: Path) -> None:
    for library in libraries:
        owner = run("dpkg-query", "--search", f"*/{Path(library).resolve().name}").split(":")[0]
        (folder / owner).mkdir(exist_ok=True)
        shutil.copy(f"/usr/share/doc/{owner}/copyright", folder / owner)
    # The notices refer to these texts.
    shutil.copytree("/usr/share/common-licenses", folder / "common-licenses")


def pack(build: Path, out: Path, scratch: Path) -> None:
    package = scratch / "tree" / PACKAGE
    shutil.copytree(
        Path(__file__).with_name(PACKAGE), package, ignore=shutil.ignore_patterns("__pycache__")
    )
    run("cmake", "--install", build, "--prefix", package, "--component", "programs", "--strip")
    programs = sorted((package / "bin").iterdir())

    # These are loaded by name on first use, so auditwheel would not see that they are needed.
    cache = dict(
        re.findall(r"^(\w+):\w+=(.*)", (build / "CMakeCache.txt").read_text(), re.MULTILINE)
    )
    loaded = {cache[f"{name}_LIBRARY"]: cache[f"HCOV_{name}_SONAME"] for name in ("NETCDF", "TIFF")}
    (package / "lib").mkdir()
    for library, soname in loaded.items():
        shutil.copy(library, package / "lib" / soname)
    libraries = {*loaded, *re.findall(r"=> (/\S+)", run("ldd", *loaded, *programs))}
    run("patchelf", "--add-rpath", "$ORIGIN/../lib", package / "bin/hcov")

    version = cache["CMAKE_PROJECT_VERSION"]
    info = package.with_name(f"{PACKAGE}-{version}.dist-info")
    shutil.move(package / "share/doc/hcov", info / "licenses")
    shutil.rmtree(package / "share")
    add_notices(libraries, info / "licenses")
    (info / "METADATA").write_text(METADATA.format(version=version))
    (info / "WHEEL").write_text(WHEEL.format(machine=platform.machine()))
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    run("wheel", "pack", package.parent, "--dest-dir", scratch)
    run("auditwheel", "repair", "--wheel-dir", out, *scratch.glob("*.whl"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        pack(Path(sys.argv[1]), Path(sys.argv[2]), Path(temporary))
