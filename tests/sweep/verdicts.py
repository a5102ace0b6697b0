"""Runs the case of a seed, and says how hcov did."""

import enum
import time
import warnings
from dataclasses import dataclass

import numpy as np

import hcov
from tests.sweep import geology, jobs, large_jobs, monitoring, several
from tests.sweep.layouts import pick
from tests.sweep.precise import TooHardError
from tests.sweep.transition import transition

JOBS = {
    jobs.product: 2,
    jobs.solve: 3,
    jobs.invert: 9,
    jobs.krige: 8,
    jobs.sample: 1,
    jobs.walk: 4,
    transition: 1,
}
LARGE_EVERY = 16
# By the seed's remainder over 8.
SPECIAL_JOBS = {1: monitoring.JOBS, 3: geology.JOBS, 6: several.JOBS}
# A warning is needless if the error is within this share of what is allowed.
CLEARLY_WITHIN = 0.1
# A refusal is needless if dense algebra in doubles still has about three digits to give.
SOLVABLE_CONDITION = 1e13


class Verdict(enum.Enum):
    RIGHT = "right"
    WARNED = "rightly warned"
    REFUSED = "rightly refused"
    NEEDLESS_WARNING = "needless warning"
    NEEDLESS_REFUSAL = "needless refusal"
    SILENT_MISS = "silent miss"
    CRASH = "crash"


EXPECTED = (Verdict.RIGHT, Verdict.WARNED, Verdict.REFUSED)


@dataclass
class Outcome:
    seed: int
    job: str
    verdict: Verdict
    detail: str
    seconds: float

    def __str__(self):
        return f"{self.seed} {self.job}, {self.seconds:.1f} s: {self.verdict.value}: {self.detail}"


def draw_case(seed):
    """Draws again until the case has a dense answer."""
    rng = np.random.default_rng(seed)
    usual = SPECIAL_JOBS.get(seed % 8, JOBS)
    job = pick(rng, large_jobs.JOBS if seed % LARGE_EVERY == 0 else usual)
    while True:
        try:
            return job.__name__, job(rng), rng
        except TooHardError:
            continue


def _ask(case, tolerance):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = case.ask(tolerance)
    texts = [str(w.message) for w in caught if w.category is hcov.ServerWarning]
    return answer, [text for text in texts if not text.startswith("observations: dropped")]


def _judge(case):
    try:
        answer, warned = _ask(case, case.tolerance)
    except (hcov.NumericalError, hcov.InvalidArgumentError, hcov.ResourceExhaustedError) as error:
        solvable = case.condition < SOLVABLE_CONDITION
        return Verdict.NEEDLESS_REFUSAL if solvable else Verdict.REFUSED, str(error)
    except hcov.Error as error:
        return Verdict.CRASH, repr(error)
    errors = case.judge(answer)
    worst = np.max(list(errors.values()))
    detail = ", ".join([*(f"{name} {error:.1e}" for name, error in errors.items()), *warned])
    if not warned:
        return Verdict.RIGHT if worst <= 1 else Verdict.SILENT_MISS, detail
    return Verdict.NEEDLESS_WARNING if worst < CLEARLY_WITHIN else Verdict.WARNED, detail


def run(seed):
    """On the default client. A quarter of the cases find the cache warm from another tolerance."""
    job, case, rng = draw_case(seed)
    warm = pick(rng, {None: 6, 100: 1, 0.1: 1})
    if warm:
        try:
            _ask(case, min(warm * case.tolerance, 0.1))
        except (hcov.NumericalError, hcov.InvalidArgumentError, hcov.ResourceExhaustedError):
            warm = None
    start = time.monotonic()
    verdict, detail = _judge(case)
    setting = f"tolerance {case.tolerance:g}{', warm' if warm else ''}"
    detail = f"{detail} | {setting}; condition {case.condition:.0e}; {case.description}"
    return Outcome(seed, job, verdict, detail, time.monotonic() - start)
