import numpy as np
import pytest

from isojax import losses
from isojax._src.regression.certified.budget import budget_for, frugal
from isojax._src.regression.problem import checked_arguments


@pytest.mark.parametrize(
    ("n", "step", "is_whole"),
    [(2**15, 0.01, True), (40_000, 0.01, False), (40_000, 10, True), (2**20 + 1, 10, False)],
)
def test_a_chain_starts_with_the_whole_budget_if_small_hard_or_spread_out(n, step, is_whole):
    y = step * np.arange(float(n))
    # A far code must not pass for a wide range.
    y[0] = 1e300
    arguments = checked_arguments(y, None, losses.tukey(1.0), None, None, 0.0)
    budget = budget_for(arguments.order._graph, n, False, None)
    for is_hard, expected in ((False, is_whole), (True, n <= 2**20)):
        memory = frugal(budget, arguments, False, is_hard).memory
        assert memory == (budget.table if expected else 4 * n)
