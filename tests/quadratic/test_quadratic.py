import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from isojax import minimize_quadratic, orders
from reference import random_case

A = np.array([[-193, -100, -100], [-100, 317, -100], [-100, -100, -45]]) / 100
C = np.array([146, -136, 216]) / 100


def least_over_faces(A, c, edges):
    """The global minimum: the best feasible stationary point of any face."""
    n, best = len(c), np.inf
    pick = np.eye(n)
    rows = np.r_[pick, -pick, pick[edges[:, 0]] - pick[edges[:, 1]]]
    limits = np.r_[np.zeros(n), -np.ones(n), np.zeros(len(edges))]
    for size in range(n + 1):
        for face in map(list, itertools.combinations(range(len(rows)), size)):
            system = np.block([[A, rows[face].T], [rows[face], np.zeros((size, size))]])
            if abs(np.linalg.det(system)) > 1e-12:
                x = np.linalg.solve(system, np.r_[-c, limits[face]])[:n]
                if (rows @ x >= limits - 1e-12).all():
                    best = min(best, x @ A @ x / 2 + c @ x)
    return best


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("family", ["convex", "negative_c", "negative_diagonal"])
def test_the_three_tight_cases(family, ordered):
    rng = np.random.default_rng(0)
    for _ in range(4):
        case, off = random_case("dag", 4, rng), -np.triu(rng.random((4, 4)), 1)
        matrix, c = off + off.T + np.diag(rng.normal(2, 2, 4)), rng.normal(size=4)
        if family == "convex":
            matrix -= np.eye(4) * min(np.linalg.eigvalsh(matrix)[0] - 0.1, 0)
        elif family == "negative_c":
            c = -abs(c)
        else:
            matrix[np.diag_indices(4)], c = -rng.random(4), c + 1.2
        result = minimize_quadratic(matrix, c, case.order if ordered else None)
        least = least_over_faces(matrix, c, case.constraints[: 4 * ordered])
        assert result.converged
        assert result.lower_bound <= least
        assert not ordered or case.holds(result.x)
        assert_allclose([result.value, result.lower_bound], least, rtol=1e-6, atol=1e-7)


def test_the_counter_example_needs_the_opposite_sign():
    printed, pairwise, full = (
        minimize_quadratic(A, -C),
        minimize_quadratic(A, C),
        minimize_quadratic(A, C, relaxation="full"),
    )
    assert_allclose([*printed.x, printed.lower_bound], [1, 0.2019, 1, -5.8746], atol=1e-4)
    assert_allclose(
        [*pairwise.x, pairwise.value, pairwise.lower_bound],
        [1, 0.744479, 0, -0.383486, -0.386245],
        atol=1e-6,
    )
    assert (printed.converged, pairwise.converged, full.converged) == (True, False, True)


def test_an_order_constraint_bounds_the_product_by_both_terms():
    """With the paper's maximum in place of a minimum, `x0 (x0 - x1) >= 0` would not follow."""
    result = minimize_quadratic([[2, -1], [-1, 0]], [0, 0], orders.chain(2, increasing=False))
    assert_allclose(result.lower_bound, 0, atol=1e-8)


def test_the_sparse_full_relaxation_equals_one_dense_block():
    matrix, c = np.kron(np.eye(2), A), np.r_[C, C]
    matrix[[2, 3, 1, 4], [3, 2, 4, 1]] = -0.05
    Z = cp.Variable((7, 7), PSD=True)
    rows, columns = np.nonzero(matrix)
    cost = cp.Minimize(cp.trace(matrix @ Z[:6, :6]) / 2 + c @ Z[6, :6])
    expected = cp.Problem(cost, [Z[6, 6] == 1, Z[rows, columns] <= Z[6, rows]]).solve(
        solver="CLARABEL"
    )
    assert_allclose(
        minimize_quadratic(sparse.csr_array(matrix), c, relaxation="full").lower_bound,
        expected,
        atol=1e-6,
    )


@pytest.mark.slow
def test_a_long_sparse_chain():
    matrix = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(500, 500))
    x = np.linspace(0.1, 0.9, 500)
    result = minimize_quadratic(matrix, -matrix @ x, orders.chain(500), relaxation="full")
    assert result.converged
    assert_allclose(result.x, x, atol=1e-5)


def test_refusals():
    with pytest.raises(ValueError, match=r"no positive off-diagonal.*A\[0, 1\]"):
        minimize_quadratic(-A, C)
    with pytest.raises(ValueError, match="A must have shape"):
        minimize_quadratic(A[:2], C)
    with pytest.raises(ValueError, match="size limit"):
        minimize_quadratic(-np.ones((200, 200)), np.ones(200), relaxation="full")
    results = jax.jit(jax.vmap(minimize_quadratic, (0, None)))(np.array([A, -A]), C)
    assert_allclose(results.value, [-0.383486, np.nan], atol=1e-6)


@pytest.mark.slow
def test_the_full_bound_is_at_least_the_pairwise_one():
    """Optima on the boundary are degenerate, and an interior-point method tends to stall there."""
    rng, order = np.random.default_rng(7), orders.chain(12)
    for _ in range(20):
        couplings = np.triu(rng.random((12, 12)), 1)
        A = np.diag(rng.normal(3, 5, 12)) - couplings - couplings.T
        c = -A @ rng.random(12)
        full, pairwise = (
            minimize_quadratic(A, c, order, relaxation=r) for r in ("full", "pairwise")
        )
        assert full.lower_bound >= pairwise.lower_bound - 1e-6


@pytest.mark.slow
def test_the_size_limit_is_that_of_the_manual():
    def check(matrix, **options):
        c = np.zeros(matrix.shape[0])
        return jax.eval_shape(lambda: minimize_quadratic(matrix, c, **options)).x.shape

    def tridiagonal(n):
        return sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))

    assert check(tridiagonal(333_334)) == (333_334,)
    assert check(-np.ones((86, 86)), relaxation="full") == (86,)
    with pytest.raises(ValueError, match="may number 1,666,666"):
        check(tridiagonal(333_335))
    with pytest.raises(ValueError, match="may have 86 variables"):
        check(-np.ones((87, 87)), relaxation="full")


@pytest.mark.parametrize("bounds", [(0, 10), (-3, 2), (5, 5)])
def test_any_box_gives_the_minimum_of_the_rescaled_problem(bounds):
    (low, high), edges = bounds, np.array([[1, 0], [2, 1]])
    width, corner = high - low, np.full(3, low)
    at_corner = corner @ A @ corner / 2 + C @ corner
    optimum = at_corner + least_over_faces(width**2 * A, width * (C + A @ corner), edges)
    fit = minimize_quadratic(A, C, orders.chain(3), bounds=bounds)
    assert (
        fit.converged and low <= fit.x.min() <= fit.x.max() <= high and fit.lower_bound <= optimum
    )
    assert_allclose(fit.value, optimum, rtol=1e-8)


@pytest.mark.parametrize("bounds", [(0, np.inf), (1, 0), (np.zeros(3), 1)])
def test_bounds_are_two_finite_scalars(bounds):
    with pytest.raises(ValueError, match="bounds"):
        minimize_quadratic(A, C, bounds=bounds)


@pytest.mark.slow
def test_the_value_has_the_derivative_of_a_convex_minimum():
    convex, c = np.array([[2.0, -1], [-1, 3]]), np.array([-2.0, -4])
    x = -np.linalg.solve(convex, c)

    def value(A, c):
        return minimize_quadratic(A, c, bounds=(0, 10)).value

    in_A, in_c = jax.grad(value, (0, 1))(convex, c)
    assert_allclose(in_A, np.outer(x, x) / 2, rtol=1e-6)
    assert_allclose(in_c, x, rtol=1e-6)
    with pytest.raises(TypeError, match="no second derivative"):
        jax.hessian(value, 1)(convex, c)
    with pytest.raises(TypeError, match="and not x"):
        jax.grad(lambda c: minimize_quadratic(convex, c).x.sum())(c)
