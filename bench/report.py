"""The table of results."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bench.measure import CORES, Cost

_COLUMNS = "{:<4}{:<34}{:>9}{:>9}{:>9}  {}"


@dataclass(frozen=True)
class Row:
    """One timed run. A peer's own row has no `peer`, and no tolerance that it could exceed."""

    label: str
    cost: Cost
    peer: Cost | None = None
    errors: Mapping[str, float] = field(default_factory=dict)
    tolerance: float = 0.0

    @property
    def accurate(self) -> bool:
        return all(error <= self.tolerance for error in self.errors.values())


def _processor() -> str:
    for entry in Path("/proc/cpuinfo").read_text().splitlines():
        if entry.startswith("model name"):
            return entry.partition(":")[2].strip()
    return platform.machine()


def heading(scale: str) -> str:
    titles = _COLUMNS.format("", "run", "seconds", "peak GB", "speed-up", "error")
    return f"{CORES} cores of {_processor()}; {scale} size\n{titles}"


def line(workload: str, row: Row) -> str:
    seconds = f"{row.cost.seconds:.3f}"
    gigabytes = f"{row.cost.peak_bytes / 1e9:.2f}"
    ratio = f"{row.peer.seconds / row.cost.seconds:.1f}x" if row.peer else ""
    errors = ", ".join(f"{name} {error:.1e}" for name, error in row.errors.items())
    if not row.accurate:
        errors += f"  ABOVE THE TOLERANCE OF {row.tolerance:.0e}"
    return _COLUMNS.format(workload, row.label, seconds, gigabytes, ratio, errors).rstrip()
