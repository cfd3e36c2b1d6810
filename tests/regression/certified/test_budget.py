import numpy as np
import pytest

from isojax import losses
from isojax._src.regression.certified.budget import budget_for, frugal
from isojax._src.regression.problem import checked_arguments


@pytest.mark.parametrize(
    ("n", "step", "is_whole"),
    [(2**15, 0.01, True), (40_000, 0.01, False), (40_000, 10, True), (2**20 + 1, 10, False)],
)
def test_a_chain_starts_with_the_whole_budget_if_it_is_small_or_spread_out(n, step, is_whole):
    y = step * np.arange(float(n))
    # A far code must not pass for a wide range.
    y[0] = 1e300
    arguments = checked_arguments(y, None, losses.tukey(1.0), None, None, 0.0)
    budget = budget_for(arguments.order._graph, n, False, None)
    assert frugal(budget, arguments, False).memory == (budget.table if is_whole else 4 * n)
