import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from isojax import cone, orders
from reference import random_case, slow


@pytest.mark.parametrize("kind", ["chain", "forest", *map(slow, ("tied", "lattice", "dag"))])
def test_all_three_projections_match_a_quadratic_program(kind):
    rng, box = np.random.default_rng(0), kind in ("chain", "dag")
    case, target = random_case(kind, 6, rng), rng.normal(0.5, 2, (6, 5))
    x = cp.Variable((6, 5))
    constraints = [x[:, :-1] >= x[:, 1:], x[case.constraints[:, 0]] >= x[case.constraints[:, 1]]]
    cp.Problem(
        cp.Minimize(cp.sum_squares(x - target)), constraints + [x >= 0, x <= 1] * box
    ).solve()
    matrix = target.reshape(*case.order.shape, 5)
    exact = cone.project(matrix, case.order, box=box)
    assert_allclose(exact.reshape(6, 5), x.value, atol=1e-5)
    for accelerated in (False, True):
        result = cone.dykstra(matrix, case.order, num_steps=100, accelerated=accelerated, box=box)
        assert_allclose(result.matrix, exact, atol=1e-6)


def test_no_order_projects_each_row():
    assert_allclose(cone.project([[1, 3], [4, 0]], orders.unordered(2)), [[2, 2], [4, 0]])


@pytest.mark.slow
def test_iterates_are_feasible_and_a_warm_start_continues_them():
    matrix = np.random.default_rng(1).normal(size=(30, 40)).cumsum(axis=1)
    whole = cone.dykstra(matrix, num_steps=10, trace=lambda iterate: iterate)
    assert (np.diff(whole.trace, axis=1) >= 0).all()
    assert (np.diff(whole.trace, axis=2) <= 0).all()
    half = cone.dykstra(matrix, num_steps=5)
    assert_allclose(half.matrix, whole.trace[4])
    assert_allclose(cone.dykstra(matrix, num_steps=5, state=half.state).matrix, whole.matrix)


def test_a_convex_loss_needs_one_iteration():
    y = np.random.default_rng(2).random((30, 1))
    gains = -np.diff(np.abs(np.linspace(0, 1, 41) - y) ** 1.5)
    assert_allclose(cone.dykstra(gains, num_steps=1).matrix, cone.project(gains), atol=1e-15)


def test_bad_matrices():
    with pytest.raises(ValueError, match="matrix must be finite"):
        cone.project([[np.nan]])
    assert np.isnan(jax.jit(cone.project)(np.array([[np.nan, 1], [0, 0]]))).all()
    with pytest.raises(ValueError, match="one row for each variable"):
        cone.dykstra([1.0], num_steps=1)
