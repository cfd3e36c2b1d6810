import numpy as np
import pytest

from isojax import losses, orders
from isojax._src.regression.certified.budget import budget_for, frugal
from isojax._src.regression.problem import checked_arguments


def budgets(y, order=None):
    arguments = checked_arguments(y, order, losses.tukey(1.0), None, None, 0.0)
    budget = budget_for(arguments.order._graph, len(y), False, None)
    return frugal(budget, arguments, False), budget


@pytest.mark.parametrize(
    ("n", "step", "is_whole"),
    [(2048, 0.01, True), (50_000, 0.01, False), (50_000, 10, True), (2**20 + 1, 10, False)],
)
def test_a_chain_starts_with_the_whole_budget_if_small_or_spread_out(n, step, is_whole):
    y = step * np.arange(float(n))
    # A far code must not pass for a wide range.
    y[0] = 1e300
    first, whole = budgets(y)
    assert first.memory == (whole.table if is_whole else 6 * n)


def test_a_forest_starts_with_the_whole_table_and_short_runs():
    nodes = np.arange(1, 50_000)
    tree = orders.from_edges(50_000, np.c_[nodes, (nodes - 1) // 2])
    first, whole = budgets(np.zeros(50_000), tree)
    assert first == whole._replace(run=300_000)
    assert whole.run > 300_000
