"""Puts the .proto files into an sdist, and the code generated from them into a wheel."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class ProtoHook(BuildHookInterface):  # type: ignore[type-arg]  # Not generic in all versions.
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        protos = runpy.run_path(str(Path(self.root, "protos.py")))
        included = build_data["force_include"]
        if self.target_name == "sdist":
            included.update({str(file): f"proto/hcov/v1/{file.name}" for file in protos["PROTOS"]})
        elif version == "editable":
            protos["generate"]()
        else:
            self._scratch = tempfile.TemporaryDirectory()
            included[str(protos["generate"](Path(self._scratch.name)))] = "hcov/v1"
