"""Figures of peers that were measured outside this repository."""

import json
import math
from pathlib import Path

from bench.measure import Cost, RunError, Setup
from bench.report import Row


def _row(path: Path, workload: str, size: int, error_name: str) -> Row | None:
    figures = json.loads(path.read_text()).get(workload)
    if figures is None:
        return None
    if figures["n"] != size:
        raise RunError(f"--peers: {path} has n = {figures['n']} for {workload}; it must be {size}")
    cost = Cost(float(figures["seconds"]), round(1e9 * figures["peak_gb"]))
    errors = {error_name: float(figures[error_name])}
    return Row(f"{figures['peer']}, measured elsewhere", cost, None, errors, math.inf)


def outside_peer(
    setup: Setup, workload: str, size: int, error_name: str = "residual"
) -> Row | None:
    """The row that --peers gives for this workload, if any. It must be of the same size."""
    if setup.peers is None:
        return None
    try:
        return _row(setup.peers, workload, size, error_name)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise RunError(
            f"--peers: {setup.peers}: {error!r}; it must be a JSON object that gives, by workload, "
            f"peer, n, seconds, peak_gb and {error_name}"
        ) from error
