"""The table of results."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bench.measure import CORES, Cost

_COLUMNS = "{:<4}{:<38}{:>9}{:>9}{:>9}  {}"

Results = Mapping[tuple[str, str], Cost]  # By workload and label.


@dataclass(frozen=True)
class Row:
    """One timed run. A peer's own row has no `peer`, and no tolerance that it could exceed."""

    label: str
    cost: Cost
    peer: Cost | None = None
    errors: Mapping[str, float] = field(default_factory=dict)
    tolerance: float = 0.0
    note: str = ""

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
    text = _COLUMNS.format(workload, row.label, seconds, gigabytes, ratio, errors).rstrip()
    return f"{text}\n      {row.note}" if row.note else text


def growth(tenth: Results, full: Results) -> str:
    """By what factor time and memory grow, for hcov's runs at both sizes."""
    lines = ["From tenth to full size", _COLUMNS.format("", "run", "time", "memory", "", "")]
    for (workload, label), large in full.items():
        small = tenth.get((workload, label))
        if small and label.startswith("hcov") and small.seconds > 0 and small.peak_bytes > 0:
            factors = (large.seconds / small.seconds, large.peak_bytes / small.peak_bytes)
            lines.append(_COLUMNS.format(workload, label, *(f"{f:.1f}x" for f in factors), "", ""))
    return "\n".join(text.rstrip() for text in lines)
