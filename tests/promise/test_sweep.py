"""A few dozen cases of the sweep. scripts/sweep runs any number."""

import pytest

from tests.sweep.verdicts import EXPECTED, run


@pytest.mark.parametrize("seed", range(40))
def test_a_random_case_agrees_with_dense_algebra(seed):
    outcome = run(seed)
    assert outcome.verdict in EXPECTED, str(outcome)
