import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from isojax import oracles, orders
from reference import KINDS, feasible_levels, local_minimum, random_case

TARGET = np.array([0.9, 0.1, 0.8, 0.3, 0.5, 0.2])


def smooth(x, xp=jnp):
    x = xp.ravel(x)
    return xp.exp(2 * (x - TARGET)).sum() - 2 * x.sum() + (xp.diff(x) ** 2).sum()


def test_end_points_and_midpoints():
    for degree, expected in ((None, [1, 2, 4]), (0, [1.375, 2.125, 3.625])):
        oracle = oracles.discretize(
            jnp.sum, orders.chain(3), bounds=(1, 4), num_levels=4, taylor_degree=degree
        )
        assert_allclose(oracle.point(np.array([0, 1, 3])), expected)
        assert_allclose(oracle.value(np.array([0, 1, 3])), sum(expected))


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_the_error_falls_as_the_next_power_of_the_cell_width(degree):
    """The cells hold a point whose pairs of equal values are pulled out of order."""
    case, errors = random_case("chain", 6, np.random.default_rng(0)), []
    corner = np.repeat([0.25, 0.5, 0.75], 2)
    for k in (16, 64):
        oracle = oracles.discretize(smooth, case.order, num_levels=k, taylor_degree=degree)

        def in_cell(u, k=k):
            return k * smooth(corner + u / k, np)

        within = case._replace(constraints=np.array([[1, 0], [3, 2], [5, 4]]))
        least = in_cell(local_minimum(within, np.full(6, 0.5), in_cell, (0, 1))) / k
        errors.append(abs(jax.jit(oracle.value)((corner * k).astype(int)) - least))
    assert_allclose(np.log(errors[0] / errors[1]) / np.log(4), degree + 1, atol=0.25)


@pytest.mark.parametrize("kind", KINDS)
def test_degree_one_is_exact_for_a_linear_function(kind):
    rng = np.random.default_rng(1)
    case, slopes = random_case(kind, 6, rng), rng.normal(size=6)
    oracle = oracles.discretize(
        lambda x: x.ravel() @ slopes, case.order, num_levels=3, taylor_degree=1
    )
    cells, corners = feasible_levels(case, 6, 3), feasible_levels(case, 6, 4)
    belongs = np.isin(corners - cells[:, None], (0, 1)).all(axis=2)
    values = jax.jit(jax.vmap(oracle.value))(cells.reshape(-1, *case.order.shape))
    assert_allclose(values, np.where(belongs, corners @ slopes / 3, np.inf).min(axis=1), atol=1e-14)


@pytest.mark.parametrize("kind", ["chain", "dag"])
@pytest.mark.slow
def test_both_degree_two_solvers_find_the_minimum_of_a_convex_expansion(kind):
    case = random_case(kind, 6, np.random.default_rng(2))
    cells, differences = feasible_levels(case, 6, 2), np.diff(np.eye(6), axis=0)

    def least(cell):
        centre, move = cell / 2 + 0.25, cp.Variable(6)
        growth = np.exp(2 * (centre - TARGET))
        separable = growth @ (1 + 2 * move + 2 * cp.square(move))
        x = centre + move
        cost = separable - 2 * cp.sum(x) + cp.sum_squares(differences @ x)
        ordered = x[case.constraints[:, 0]] >= x[case.constraints[:, 1]]
        return cp.Problem(cp.Minimize(cost), [ordered, cp.abs(move) <= 0.25]).solve("CLARABEL")

    for solver in ("local", "sdp"):
        oracle = oracles.discretize(
            smooth, case.order, num_levels=2, taylor_degree=2, cell_solver=solver
        )
        values, points = jax.jit(jax.vmap(lambda z, o=oracle: (o.value(z), o.point(z))))(cells)
        assert all(map(case.holds, points))
        assert_allclose(values, [least(cell) for cell in cells], atol=1e-7, rtol=0)
