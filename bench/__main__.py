"""Times hcov beside its peers, and checks its answers against independent ones."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from bench import report
from bench.measure import RunError, Setup
from bench.workloads import WORKLOADS

FRACTIONS = {"full": 1.0, "tenth": 0.1}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    known = ", ".join(WORKLOADS)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"{known}; default: all")
    parser.add_argument("--scale", choices=FRACTIONS, default="full", help="default: full")
    parser.add_argument("--peers", type=Path, metavar="FILE", help="figures measured elsewhere")
    options = parser.parse_args()
    for name in options.workloads:
        if name not in WORKLOADS:
            parser.error(f"unknown workload {name}; choose from {known}")
    return options


def main() -> int:
    options = parse_arguments()
    programs = Path(os.environ.get("HCOV_BIN", "build/release/bin")).resolve()
    kept = programs.parent / "references"
    accurate = True
    print(report.heading(options.scale), flush=True)
    with tempfile.TemporaryDirectory(prefix="hcov-bench-") as scratch:
        setup = Setup(programs, Path(scratch), kept, FRACTIONS[options.scale], options.peers)
        try:
            for name in options.workloads or WORKLOADS:
                for row in WORKLOADS[name](setup):
                    print(report.line(name, row), flush=True)
                    accurate &= row.accurate
        except RunError as error:
            print(error, file=sys.stderr)
            return 1
    return 0 if accurate else 1


if __name__ == "__main__":
    sys.exit(main())
