"""Runs a range of seeds, prints those that went wrong, and counts the verdicts."""

import argparse
import collections
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import hcov
from tests.programs import Hcovd
from tests.sweep.verdicts import EXPECTED, Outcome, Verdict, run

SEEDS_PER_SERVER = 10
MOST_NEEDLESS = 0.005


def run_seeds(seeds, verbose):
    """A case that ends the server, or takes ten minutes, is a crash."""
    outcomes = []
    while seeds:
        with (
            tempfile.TemporaryDirectory() as folder,
            Hcovd("--memory 6GiB", Path(folder) / "log") as server,
            hcov.connect(server.address, retry=0, timeout=600),
        ):
            while seeds and server.process.poll() is None:
                seed = seeds.pop(0)
                try:
                    outcomes.append(run(seed))
                except hcov.Error as error:
                    outcomes.append(Outcome(seed, "warming", Verdict.CRASH, repr(error), 0))
                if verbose or outcomes[-1].verdict not in EXPECTED:
                    print(outcomes[-1], flush=True)
                if outcomes[-1].verdict is Verdict.CRASH:
                    break
    return outcomes


def main():
    parser = argparse.ArgumentParser(prog="scripts/sweep", description=__doc__)
    parser.add_argument("seeds", nargs="+", help="a seed, or a range such as 0:2000 or 6:2000:8")
    parser.add_argument("--verbose", action="store_true", help="print every case")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    seeds = []
    for word in options.seeds:
        first, *rest = map(int, word.split(":"))
        seeds += range(first, *rest) if rest else [first]
    size = min(SEEDS_PER_SERVER, -(-len(seeds) // options.workers))
    batches = [seeds[i : i + size] for i in range(0, len(seeds), size)]
    with ProcessPoolExecutor(options.workers) as pool:
        done = pool.map(run_seeds, batches, [options.verbose] * len(batches))
        counts = collections.Counter(outcome.verdict for batch in done for outcome in batch)
    print(", ".join(f"{verdict.value}: {counts[verdict]}" for verdict in Verdict))
    needless = counts[Verdict.NEEDLESS_WARNING] + counts[Verdict.NEEDLESS_REFUSAL]
    wrong = counts[Verdict.SILENT_MISS] + counts[Verdict.CRASH]
    return int(wrong > 0 or needless > MOST_NEEDLESS * len(seeds))


if __name__ == "__main__":
    sys.exit(main())
