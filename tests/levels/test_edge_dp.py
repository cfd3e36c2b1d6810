import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from isojax._src.core.kernels import edge_dp
from isojax._src.core.kernels.edge_costs import Kink, Kinked, Squares
from isojax._src.core.orders.order import Graph
from isojax._src.engine.kernels.ragged_table import packed


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_far_levels_do_not_hide_the_best_near_ones(dtype):
    table = np.r_[0:6, 1e16 * np.arange(2, 12)].astype(dtype)
    count = len(table)
    rows = packed(jnp.zeros(3, jnp.int32), jnp.array([5, count - 1, count - 1], jnp.int32))
    choices = np.array(list(itertools.combinations_with_replacement(range(count), 3)))
    choices = choices[choices[:, 0] <= 5]

    @jax.jit
    def solve(costs):
        penalty = Squares(jnp.asarray(table), jnp.full(2, 0.1, dtype))
        return edge_dp.least_levels(Graph("chain", 3), rows, costs, count, penalty)[0]

    for costs in np.random.default_rng(0).random((50, 6 + 2 * count)).astype(dtype):
        totals = costs[np.asarray(rows.offset) + choices].sum(axis=1)
        totals = totals + 0.05 * (np.diff(np.float64(table)[choices]) ** 2).sum(axis=1)
        assert solve(costs).tolist() == choices[totals.argmin()].tolist()


def test_a_kink_keeps_the_order_among_equal_levels():
    """Copies of a level may have different costs, as those of a lowered loss do."""
    table, rng = jnp.array([0.0, 1, 1, 1, 2, 2]), np.random.default_rng(0)
    kinked, rows = (
        Kinked(table, Kink(jnp.full(3, 0.1), jnp.zeros(3))),
        packed(*np.int32([[0] * 4, [5] * 4])),
    )
    solve = jax.jit(
        lambda costs: edge_dp.least_levels(Graph("chain", 4), rows, costs, 6, kinked)[0]
    )
    ordered = np.array([*itertools.combinations_with_replacement(range(6), 4)])
    for costs in rng.random((50, 4, 6)):
        values = costs[np.arange(4), ordered].sum(axis=1) + 0.1 * np.ptp(table[ordered], axis=1)
        assert solve(costs.ravel()).tolist() == ordered[values.argmin()].tolist()
