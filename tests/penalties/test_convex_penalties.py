"""Fits with a built-in penalty, against brute force, a dense dynamic program and cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from isojax import isotonic_regression, losses, orders, penalties, project
from isojax._src.core.kernels.edge_costs import Kink
from isojax._src.core.numerics.transforms import pytree
from isojax._src.engine.losses.residual import Scaled
from isojax._src.engine.penalties.base import Penalty, Weighted, WithKink
from isojax.sklearn import IsotonicRegressor
from reference import (
    FORMULAS,
    KINDS,
    PENALTIES,
    convex_minimum,
    counting_compilations,
    grid_points,
    make_loss,
    random_case,
    slow,
)

IN_CVXPY = {"quadratic": lambda d: cp.square(d) / 2, "absolute": cp.abs, "hinge": cp.neg}


def jumps(x, case):
    return x[..., case.links[:, 0]] - x[..., case.links[:, 1]]


def uneven(count, rng):
    return rng.exponential(size=count) * (rng.random(count) < 0.8)


def fit_flat(y, case, weights, **options):
    shape = case.order.shape
    return isotonic_regression(
        y.reshape(shape), case.order, weights=weights.reshape(shape), **options
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_edges_come_in_the_documented_sequence(kind):
    case = random_case(kind, 12, np.random.default_rng(0)).for_penalty(True)
    assert orders.edges(case.order).tolist() == case.links.tolist()
    assert jax.jit(orders.edges)(case.order).tolist() == case.links.tolist()


@pytest.mark.parametrize(
    ("kind", "name", "ordered", "boxed"),
    [
        ("chain", "absolute", False, False),
        ("lattice", "hinge", False, False),
        slow("forest", "hinge", False, True),
        slow("tied", "absolute", True, False),
        slow("forest", "quadratic", False, False),
        slow("dag", "absolute", True, True),
        slow("dag", "quadratic", False, False),
    ],
)
def test_a_grid_against_brute_force(kind, name, ordered, boxed):
    rng = np.random.default_rng(1)
    for _ in range(30):
        case = random_case(kind, 6, rng).for_penalty(ordered)
        y, weights, each = rng.random(6), np.r_[1, uneven(5, rng)], uneven(99, rng) / 20
        each, low, high = each[: len(case.links)] + 1e-9, 0.0, 1.0
        if boxed:
            low, high = np.r_[0, rng.choice([0, 0.3], 5)], np.r_[1, rng.choice([0.6, 1], 5)]
        fit = fit_flat(
            y,
            case,
            weights,
            loss=losses.cauchy(0.1),
            bounds=(low, high),
            penalty=getattr(penalties, name)(each),
            ordered=ordered,
            num_levels=5,
        )
        if boxed:
            for _ in y:
                np.maximum.at(low, case.constraints[:, 0], low[case.constraints[:, 1]])
                np.minimum.at(high, case.constraints[:, 1], high[case.constraints[:, 0]])
        x = grid_points(case, low, high, 5)
        values = FORMULAS["cauchy"](x - y, 0.1) @ weights + PENALTIES[name](jumps(x, case)) @ each
        assert case.holds(fit.x) and fit.converged
        assert_allclose(fit.value, values.min(), rtol=1e-12)


@pytest.mark.parametrize(
    ("kind", "loss", "name", "ordered"),
    [
        ("chain", "squared", "absolute", False),
        ("dag", "absolute", "hinge", False),
        slow("tied", "huber", "absolute", True),
        slow("forest", "quantile", "absolute", False),
        slow("lattice", "squared", "absolute", True),
        slow("lattice", "huber", "quadratic", False),
        slow("forest", "absolute", "quadratic", False),
    ],
)
def test_convex_losses_against_cvxpy(kind, loss, name, ordered):
    of_residual = {
        "squared": lambda r: cp.square(r) / 2,
        "absolute": cp.abs,
        "huber": lambda r: cp.huber(r, 0.3) / 2,
        "quantile": lambda r: cp.maximum(-0.3 * r, 0.7 * r),
    }[loss]
    rng = np.random.default_rng(2)
    for _ in range(4):
        case = random_case(kind, 30, rng).for_penalty(ordered)
        y, weights, each = rng.normal(size=30), uneven(30, rng), uneven(len(case.links), rng) / 3

        def cost(x, case=case, y=y, weights=weights, each=each):
            steps = x[case.links[:, 0]] - x[case.links[:, 1]]
            return weights @ of_residual(x - y) + each @ IN_CVXPY[name](steps)

        options = {"penalty": getattr(penalties, name)(each), "ordered": ordered, "tol": 1e-8}
        masked = np.where(weights > 0, y, np.nan)
        fit = fit_flat(masked, case, weights, loss=make_loss(loss, 0.3), **options)
        optimum = convex_minimum(case, 30, cost)[1]
        assert case.holds(fit.x) and fit.converged and fit.lower_bound <= optimum + 1e-10
        assert_allclose(fit.value, optimum, rtol=1e-7)


def dense_minimum(costs, pairs):
    """The least cost along a chain, with `pairs[p, q]` for the level p after the level q."""
    best = costs[0]
    for row in costs[1:]:
        best = row + (best[None] + pairs).min(axis=1)
    return best.min()


@pytest.mark.parametrize(
    ("loss", "name", "ordered"),
    [
        ("cauchy", "absolute", False),
        slow("tukey", "hinge", False),
        slow("truncated", "absolute", True),
        slow("cauchy", "quadratic", False),
    ],
)
def test_a_certified_chain_against_a_dense_dynamic_program(loss, name, ordered):
    rng, table = np.random.default_rng(3), np.linspace(0, 1, 401)
    for n, weight in ((60, 0.003), (150, 0.03), (200, 0.3)):
        y = np.repeat(rng.random(n // 10), 10) + 0.02 * rng.normal(size=n)
        y = np.where(rng.random(n) < 0.3, rng.random(n), y.clip(0, 1))
        options = {"penalty": getattr(penalties, name)(weight), "ordered": ordered}
        fit = isotonic_regression(y, loss=make_loss(loss, 0.1), **options)
        steps = table[:, None] - table[None]
        pairs = np.where(ordered & (steps < 0), np.inf, weight * PENALTIES[name](steps))
        dense = dense_minimum(FORMULAS[loss](table - y[:, None], 0.1), pairs)
        # Rounding the optimum to the grid costs at most its curvature times h² / 8 for each point.
        rounding = n * (1 + 2 * weight) / 8 / 400**2
        assert fit.converged and dense - rounding <= fit.value <= dense * (1 + 1e-6)
        assert fit.lower_bound <= dense


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "dag"])
def test_a_large_hinge_gives_the_isotonic_fit(kind):
    rng = np.random.default_rng(4)
    order, y, loss = random_case(kind, 40, rng).order, rng.normal(size=40), losses.cauchy(0.1)
    isotonic = isotonic_regression(y, order, loss=loss)
    for weight in (40.0, 1e300):
        options = {"penalty": penalties.hinge(weight), "ordered": False}
        assert_allclose(isotonic_regression(y, order, **options).x, project(y, order), atol=1e-14)
        fit = isotonic_regression(y, order, loss=loss, **options)
        assert fit.converged
        assert_allclose(fit.value, isotonic.value, rtol=1e-6)


def test_the_weights_of_a_decreasing_chain_follow_its_entries():
    penalty = penalties.absolute([0.5, 0.0])
    fit = isotonic_regression([9.0, 5.0, 1.0], orders.chain(3, False), penalty=penalty)
    assert fit.x.tolist() == [8.5, 5.5, 1]


def test_with_no_order_and_no_penalty_only_ties_are_kept():
    order = orders.from_points([0, 0, 1, 2])
    assert isotonic_regression([5, 7, 1, 0], order, ordered=False).x.tolist() == [6, 6, 1, 0]


@pytest.mark.slow
def test_a_rejected_point_follows_its_neighbours():
    y, penalty = np.array([1.0, 1, 1, 90, 3, 3, 3]), penalties.absolute(0.01)
    x = isotonic_regression(y, loss=losses.tukey(1.0), penalty=penalty, ordered=False).x
    assert x[3] == x[2]
    assert_allclose(x, [1, 1, 1, 1, 3, 3, 3], atol=0.01)


def test_the_weights_have_derivatives():
    def fit(weights):
        options = {"penalty": penalties.absolute(weights), "ordered": False}
        solution = isotonic_regression(jnp.array([0.0, 0.2, 5.0]), **options)
        return solution.x, solution.value

    # The first two points form a block at 0.1 + w / 2, and the last lies at 5 - w.
    jacobian, gradient = jax.jacrev(fit)(jnp.array([3.0, 1.0]))
    assert_allclose(jacobian, [[0, 0.5], [0, 0.5], [0, -1]])
    assert_allclose(gradient, [0, 3.4])


@pytest.mark.slow
def test_fits_with_a_penalty_share_size_classes():
    rng = np.random.default_rng(5)

    def fit(y, each):
        options = {"penalty": penalties.absolute(each), "ordered": False}
        return isotonic_regression(y, loss=losses.cauchy(0.1), **options).value

    for n in (188, 189, 235):
        x, y, each = rng.random(n), rng.normal(size=n), uneven(n - 1, rng) / 9
        with counting_compilations() as compilations:
            padded, model = fit(y, each), IsotonicRegressor(smoothness=3.0).fit(x, y)
        assert n == 188 or compilations == []
    assert_allclose(padded, jax.jit(fit)(y, each), rtol=1e-6)
    case = random_case("chain", n, rng)

    def smooth(z):
        return cp.sum_squares(z - y[np.argsort(x)]) / 2 + 1.5 * cp.sum_squares(cp.diff(z))

    assert_allclose(model.value_, convex_minimum(case, n, smooth)[1], rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": penalties.absolute(1.0), "smoothness": 1.0}, "not both"),
        ({"penalty": abs}, "Wrap a function of your own in penalties.custom"),
        ({"penalty": penalties.absolute([1.0, 2.0, 3.0])}, "each of the 2 rows of orders.edges"),
        ({"ordered": None}, "ordered must be a bool"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        isotonic_regression([1.0, 2.0, 3.0], **options)


@pytest.mark.parametrize("weight", [-1.0, np.nan, [1.0, np.inf], [[1.0]]])
def test_bad_weights(weight):
    with pytest.raises(ValueError, match="penalty's weight must be"):
        penalties.hinge(weight)


def test_a_bad_traced_weight_spoils_only_its_own_fit():
    def fit(weight):
        return isotonic_regression([0.0, 3.0], penalty=penalties.absolute(weight))

    fits = jax.vmap(fit)(jnp.array([1.0, -1.0]))
    assert_allclose(fits.x, [[1, 2], [np.nan, np.nan]])
    assert fits.converged.tolist() == [True, False]


def test_a_penalty_that_does_nothing_warns():
    with pytest.warns(UserWarning, match="Pass ordered=False"):
        isotonic_regression([1.0, 0.0], penalty=penalties.hinge(1.0))
    with pytest.warns(UserWarning, match="penalty has no effect.*there are none"):
        isotonic_regression(np.eye(2), orders.unordered((2, 2)), penalty=penalties.absolute(1.0))


@pytest.mark.parametrize(
    ("edges", "weights"),
    [
        ([(1, 2), (0, 1)], [0, 100]),
        ([(2, 1), (1, 0)], [0, 100]),
        ([(1, 2), (0, 1), (1, 2)], [0, 100]),
        ([(0, 1), (1, 2), (0, 1)], [3, 0, 3]),
    ],
)
def test_a_weight_belongs_to_the_edge_that_was_given_in_its_place(edges, weights):
    def fit(order, weights):
        penalty = penalties.absolute(weights)
        return isotonic_regression([0.0, 10, 20], order, penalty=penalty, ordered=False).x

    order = orders.from_edges(3, edges)
    assert orders.edges(order).tolist() == [list(edge) for edge in dict.fromkeys(edges)]
    assert_allclose(fit(order, weights), [5, 5, 20])
    if len(edges) == 3:
        assert_allclose(jax.jit(fit)(order, np.array(weights, float)), [5, 5, 20])


def test_a_new_penalty_or_loss_that_leaves_out_a_fact_is_refused():
    @pytree
    class Steep(WithKink):
        @property
        def kink(self):
            return Kink(2 * self.weight, self.weight)

    fit = isotonic_regression([0.0, 10], penalty=Steep(1.0), ordered=False)
    assert_allclose([*fit.x, fit.value], [2, 8, 16])
    for base, fields in ((Penalty, ()), (Weighted, (1.0,))):
        with pytest.raises(TypeError, match="costs"):
            type("OnlyKink", (base,), {"kink": Steep.kink, "degree": 1})(*fields)
    with pytest.raises(TypeError, match=r"convex'?, '?convex_radius"):
        type("OnlyFormula", (Scaled,), {"of": abs, "slope": np.sign})(1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "y", "weight", "expected"),
    [
        (losses.huber(1.0), [1, 1, 1e30, 1], 5.0, [4 / 3] * 4),
        (losses.custom(lambda p, y: (p - y) ** 2, convex=True), [0, 8e15, 0, 0], 1e18, [2e15] * 4),
    ],
)
def test_a_heavy_kink_outweighs_huge_losses_in_float32(loss, y, weight, expected):
    penalty = penalties.absolute(weight)
    fit = isotonic_regression(np.float32(y), loss=loss, penalty=penalty, ordered=False)
    assert_allclose(fit.x, expected, rtol=1e-6)
