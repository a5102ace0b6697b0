"""Times hcov beside its peers, and checks its answers against independent ones."""

import argparse
import os
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bench import report, routes, scaling
from bench.measure import Cost, RunError, Setup
from bench.report import Row
from bench.workloads import WORKLOADS

FRACTIONS = {"tenth": 0.1, "full": 1.0}


def seed_range(text: str) -> range:
    first, end = map(int, text.split(":"))
    return range(first, end)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    known = ", ".join(WORKLOADS)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"{known}; default: all")
    parser.add_argument("--scale", choices=FRACTIONS, help="default: both")
    parser.add_argument("--peers", type=Path, metavar="FILE", help="figures measured elsewhere")
    parser.add_argument(
        "--scaling", type=Path, metavar="PNG", help="plot time against size instead"
    )
    parser.add_argument(
        "--routes", type=seed_range, metavar="FIRST:END", help="race auto on these seeds instead"
    )
    options = parser.parse_args()
    chosen = options.scaling, options.routes, options.workloads or options.scale or options.peers
    if sum(map(bool, chosen)) > 1:
        parser.error("--scaling and --routes each go alone")
    for name in options.workloads:
        if name not in WORKLOADS:
            parser.error(f"unknown workload {name}; choose from {known}")
    return options


def run_workloads(setup: Setup, names: Sequence[str], scales: Sequence[str]) -> list[Row]:
    rows = []
    results: dict[str, dict[tuple[str, str], Cost]] = {scale: {} for scale in scales}
    for scale in scales:
        print(report.heading(scale), flush=True)
        scaled = replace(setup, scratch=setup.scratch / scale, fraction=FRACTIONS[scale])
        scaled.scratch.mkdir()
        for name in names:
            for row in WORKLOADS[name](scaled):
                print(report.line(name, row), flush=True)
                results[scale][name, row.label] = row.cost
                rows.append(row)
    if results.keys() == FRACTIONS.keys():
        print(report.growth(results["tenth"], results["full"]))
    return rows


def plot_scaling(setup: Setup, path: Path) -> list[Row]:
    results = []
    print(report.heading("every"), flush=True)
    for size in scaling.SIZES:
        for panel, row in scaling.rows(setup, size):
            print(
                report.line("", replace(row, label=f"{size:,}: {panel}, {row.label}")), flush=True
            )
            results.append((size, panel, row))
    scaling.draw(results, path)
    return [row for _, _, row in results]


def race_routes(setup: Setup, seeds: range) -> None:
    races = []
    for seed in seeds:
        races.append(routes.race(setup, seed))
        print(races[-1], flush=True)
    print(routes.summary(races))


def main() -> int:
    options = parse_arguments()
    programs = Path(os.environ.get("HCOV_BIN", "build/release/bin")).resolve()
    with tempfile.TemporaryDirectory(prefix="hcov-bench-") as scratch:
        setup = Setup(programs, Path(scratch), programs.parent / "references", 1.0, options.peers)
        try:
            if options.routes:
                race_routes(setup, options.routes)
                return 0
            if options.scaling:
                rows = plot_scaling(setup, options.scaling)
            else:
                scales = [options.scale] if options.scale else list(FRACTIONS)
                rows = run_workloads(setup, options.workloads or list(WORKLOADS), scales)
        except RunError as error:
            print(error, file=sys.stderr)
            return 1
    return 0 if all(row.accurate for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
