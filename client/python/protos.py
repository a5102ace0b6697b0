"""Generates the package hcov.v1 from the .proto files. As a script, it does so in src/."""

import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
# An sdist carries its own copy.
PROTO_ROOT = HERE / "proto" if (HERE / "proto").is_dir() else HERE.parents[1] / "proto"
PROTOS = sorted(PROTO_ROOT.glob("hcov/v1/*.proto"))


def generate(root: Path = HERE / "src") -> Path:
    """Returns the folder hcov/v1 under `root`, brought up to date."""
    if not PROTOS:
        raise FileNotFoundError(f"no .proto files in {PROTO_ROOT}; build from a whole checkout")
    package = root / "hcov/v1"
    stamp = package / "__init__.py"
    if stamp.exists() and all(file.stat().st_mtime < stamp.stat().st_mtime for file in PROTOS):
        return package
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"--proto_path={PROTO_ROOT}"]
    subprocess.run([*protoc, f"--python_out={root}", f"--pyi_out={root}", *PROTOS], check=True)
    # This package hides any hcov.v1 that its user generates, so it holds the stub too.
    subprocess.run([*protoc, f"--grpc_python_out={root}", "hcov/v1/service.proto"], check=True)
    stamp.write_text('"""Generated from the .proto files."""\n')
    return package


if __name__ == "__main__":
    generate()
