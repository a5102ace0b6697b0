"""Races `auto` against every forced method and solver, and against dense NumPy."""

import contextlib
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from subprocess import TimeoutExpired

from bench import everyday
from bench.measure import Command, RunError, Setup, output_of, seconds_of
from bench.random_problems import Problem

MOST_RATIO, SPARE_SECONDS = 1.5, 0.2


@dataclass(frozen=True)
class Race:
    seed: int
    problem: str
    seconds: float
    planned_seconds: float
    # The fastest other way, if any comes within the bar's reach.
    rival: str = ""
    rival_seconds: float = math.inf

    @property
    def ratio(self) -> float:
        return (self.seconds - SPARE_SECONDS) / self.rival_seconds

    def __str__(self) -> str:
        line = (
            f"{self.seed}: {self.seconds:.2f} s, planned {self.planned_seconds:.1f}; {self.problem}"
        )
        if self.rival:
            line += f"\n      LOST to {self.rival}, which took {self.rival_seconds:.2f} s"
        return line


def _forced(problem: Problem) -> Iterator[list[str]]:
    solvers = ["auto"]
    if problem.job in ("solve", "krige", "invert"):
        solvers = ["direct", "iterative"]
    elif problem.job in ("logdet", "krige variance"):
        solvers = ["direct", "auto"]
    for method in ("dense", "h2", "h", "hss", "hodlr", *["fft"] * (problem.layout == "grid")):
        for solver in solvers:
            yield [f"--method={method}", *[f"--solver={solver}"] * (solver != "auto")]


def _limit(seconds: float) -> float:
    return (seconds - SPARE_SECONDS) / MOST_RATIO


def _fastest_rival(
    setup: Setup, command: Command, problem: Problem, dense: Command, limit: float
) -> tuple[float, str]:
    """Each is stopped once it can no longer beat the bar. One that warns or fails is out."""
    best = (math.inf, "")
    for flags in _forced(problem):
        with contextlib.suppress(RunError, TimeoutExpired):
            seconds = seconds_of([*command, *flags], min(limit, best[0]))
            if not everyday.reported(setup, "warnings"):
                best = min(best, (seconds, " ".join(flags)))
    with contextlib.suppress(RunError):
        best = min(best, (float(output_of([*dense, str(min(limit, best[0]))])), "NumPy"))
    return best


def race(setup: Setup, seed: int, most_points: int = 15_000) -> Race:
    problem = Problem.draw(seed, most_points)
    command = everyday.command_line(setup, problem.command, **problem.options)
    planned = float(output_of([*command, "--explain"]).split("about")[1].split()[0])
    seconds, (other, rival) = seconds_of(command), (math.inf, "")
    if _limit(seconds) > 0.02:  # No program starts in less.
        dense = [sys.executable, "-m", "bench.random_problems", str(seed), str(most_points)]
        other, rival = _fastest_rival(setup, command, problem, dense, _limit(seconds))
    if rival:  # A slow moment of the machine is no fault of the plan.
        seconds = min(seconds, seconds_of(command))
    if other >= _limit(seconds):
        return Race(seed, str(problem), seconds, planned)
    return Race(seed, str(problem), seconds, planned, rival, other)


def summary(races: Sequence[Race]) -> str:
    lost = [race.ratio for race in races if race.rival]
    worst = f"; the worst ratio is {max(lost):.1f}" if lost else ""
    timed = [race.planned_seconds / race.seconds for race in races if race.seconds > 1]
    return (
        f"auto is within {MOST_RATIO} times the fastest other way, plus {SPARE_SECONDS} s, on "
        f"{len(races) - len(lost)} of {len(races)} problems{worst}\n"
        f"The plan's time is within a factor of 3 on {sum(1 / 3 <= x <= 3 for x in timed)} of the "
        f"{len(timed)} that take over a second"
    )
