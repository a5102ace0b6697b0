"""Figures of peers that were measured outside this repository."""

import json
import math
import sys
from pathlib import Path

from bench.measure import Cost, RunError, Setup
from bench.report import Row


def _row(path: Path, workload: str, size: int, error_name: str) -> Row | None:
    runs = json.loads(path.read_text()).get(workload)
    if runs is None:
        return None
    for figures in runs if isinstance(runs, list) else [runs]:
        if figures["n"] == size:
            cost = Cost(float(figures["seconds"]), round(1e9 * figures["peak_gb"]))
            errors = {error_name: float(figures[error_name])}
            return Row(f"{figures['peer']}, measured elsewhere", cost, None, errors, math.inf)
    print(f"--peers: {path} has no run of {workload} with n = {size}", file=sys.stderr)
    return None


def outside_peer(
    setup: Setup, workload: str, size: int, error_name: str = "residual"
) -> Row | None:
    """The row that --peers gives for this workload at this size, if any."""
    if setup.peers is None:
        return None
    try:
        return _row(setup.peers, workload, size, error_name)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise RunError(
            f"--peers: {setup.peers}: {error!r}; it must be a JSON object that gives, by workload, "
            f"one run or a list of runs with peer, n, seconds, peak_gb and {error_name}"
        ) from error
