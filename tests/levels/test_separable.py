import jax
import numpy as np
import pytest

from isojax import orders
from isojax.separable import choose_levels
from reference import KINDS, feasible_levels, linear_program_minimum, random_case


def solve(case, costs, method):
    return np.ravel(choose_levels(costs.reshape(*case.order.shape, -1), case.order, method=method))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cut", "projection"])
@pytest.mark.parametrize("kind", KINDS)
def test_least_minimizer_matches_brute_force(kind, method):
    rng = np.random.default_rng(0)
    for trial in range(30):
        case = random_case(kind, 6, rng)
        costs = rng.normal(size=(6, 4))
        if method != "projection":
            wide = 10 ** rng.uniform(-6, 12, (6, 4))
            forbidden = np.where(rng.random((6, 4)) < [0.3, 0, 0.3, 0.3], np.inf, costs)
            costs = [np.round(costs), wide, forbidden][trial % 3]
        feasible = feasible_levels(case, 6, 4)
        totals = costs[np.arange(6), feasible].sum(axis=1)
        np.testing.assert_array_equal(
            solve(case, costs, method), feasible[totals == totals.min()].min(axis=0)
        )


@pytest.mark.parametrize("kind", KINDS)
def test_larger_problems_match_a_linear_program(kind):
    rng = np.random.default_rng(1)
    case, costs = random_case(kind, 120, rng), rng.normal(size=(120, 37))
    levels = solve(case, costs, "auto")
    assert case.holds(levels)
    np.testing.assert_allclose(
        costs[np.arange(120), levels].sum(), linear_program_minimum(case, costs)
    )
    np.testing.assert_array_equal(solve(case, costs, "cut"), levels)


def test_coarser_cuts_keep_the_least_minimizer():
    rng, grid = np.random.default_rng(3), np.linspace(0, 1, 131)
    for _ in range(3):
        case, residual = random_case("dag", 72, rng), grid - rng.random((72, 1))
        for costs in (
            np.log1p((residual / 0.02) ** 2) * 10 ** rng.uniform(-6, 6, (72, 1)),
            np.round(20 * np.minimum(np.abs(residual), 0.3)),
            np.where(rng.random(131) < 0.5, np.inf, residual**2),
        ):
            np.testing.assert_array_equal(solve(case, costs, "auto"), solve(case, costs, "cut"))


@pytest.mark.slow
def test_the_cut_resolves_tiny_costs_beside_huge_ones():
    rng = np.random.default_rng(2)
    for _ in range(5):
        costs = rng.random((300, 300)) * 10.0 ** rng.integers(-12, 1, (300, 1))
        np.testing.assert_array_equal(choose_levels(costs, method="cut"), choose_levels(costs))


def test_bad_costs():
    costs = np.array([[0.0, np.nan]])
    with pytest.raises(ValueError, match=r"costs\[0, 1\] is nan"):
        choose_levels(costs)
    assert jax.jit(choose_levels)(costs) == -1
    with pytest.raises(ValueError, match="method must be one of"):
        choose_levels([[0.0]], orders.chain(1), method="flow")
