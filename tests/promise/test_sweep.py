"""A few dozen cases of the sweep. scripts/sweep runs any number."""

import pytest

from tests.sweep.verdicts import EXPECTED, run

# A factor that is poor in one spot, rounding that exact entries share, a dense factor that was
# checked against a loose operator, a moving sensor where the variance had been large, errors that
# line up with the gain, many targets among sites of a small scale, and probes that miss the worst.
ONCE_WRONG = [10372, 20975, 20434, 20531, 31391, 40179, 60728, 62042]


@pytest.mark.parametrize("seed", [*range(40), *range(46, 110, 8), *range(41, 105, 8), *ONCE_WRONG])
def test_a_random_case_agrees_with_dense_algebra(seed):
    outcome = run(seed)
    assert outcome.verdict in EXPECTED, str(outcome)
