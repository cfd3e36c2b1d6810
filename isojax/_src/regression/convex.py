"""Convex losses with no smoothness penalty, solved to rounding."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels.bisection import bisect
from isojax._src.losses import base as _losses
from isojax._src.numerics import floats as _floats
from isojax._src.orders.order import at_entries, node_sum
from isojax._src.projection.project import correct_chain, project_entries
from isojax._src.regression import problem as _problem
from isojax._src.regression.problem import Fit, Problem


def bound_near(problem: Problem, x: Array) -> Array:
    """A lower bound on the optimum, given a minimizer that is right to a few units of rounding.

    A block of a smooth loss that is off by `d` costs at most `weight * d² / 2` more.
    """
    problem, x = jax.lax.stop_gradient((problem, x))
    step = 2 * jnp.finfo(x.dtype).eps * jnp.abs(x)
    error = at_entries(step, problem.owner)
    # The Huber loss's slope changes by at most twice its scale.
    most = 2 * problem.loss.scale if isinstance(problem.loss, _losses.Huber) else jnp.inf
    limit = error * jnp.minimum(error / 2, most)
    return _problem.objective(problem, x) - _problem.cost_of_rounding(problem, x, step, limit)


def solve_squared(problem: Problem) -> Fit:
    """The projection, with its derivatives."""
    graph, owner, y, weights = problem[:4]
    x, labels = project_entries(graph, owner, y, weights)
    if graph.kind == "chain" and (x.dtype == jnp.float64 or owner is not None):
        shares = weights * _floats.inverse_unit(weights.max())
        corrected = correct_chain(*jax.lax.stop_gradient((x, labels, owner, y, shares)))
        x = corrected + (x - jax.lax.stop_gradient(x))
    x = _floats.clip(x, problem.low, problem.high)
    return Fit(x, bound_near(problem, x), jnp.array(True), jnp.int32(1))


def _biased_slope(problem: Problem) -> Callable[[Array, Array], Array]:
    """The slopes, in which a sum that is zero but for rounding is positive.

    That gives the least optimum, where a block's objective is flat.
    """
    graph, owner, y, weights, loss = problem[:5]
    assert isinstance(loss, _losses.Builtin)
    # Equal weights and the steepest slopes become powers of two, so their sums cancel exactly.
    weights = weights * _floats.inverse_unit(weights.max())
    weights = jnp.where(weights == weights.max(), 1, weights / weights.max())
    steepest = loss.scale if isinstance(loss, _losses.Scaled) else jnp.ones((), y.dtype)
    unit = _floats.inverse_unit(steepest)

    def slope(x: Array, shift: Array) -> Array:
        slopes = loss.slope((at_entries(x, owner) - y) + at_entries(shift, owner))
        is_steepest = jnp.abs(slopes) == steepest
        slopes = weights * jnp.where(
            is_steepest, jnp.sign(slopes) / unit, slopes / (steepest * unit)
        )
        return node_sum(slopes + 2 * jnp.finfo(y.dtype).eps * jnp.abs(slopes), owner, graph.size)

    return slope


def solve(problem: Problem) -> Fit:
    """The least optimum of the absolute, quantile or Huber loss."""
    problem = _problem.within_data(problem)
    if isinstance(problem.loss, _losses.Scaled):
        scaled, units = _problem.normalized(problem)
        x, rounds = bisect(problem.graph, _biased_slope(scaled), scaled.low, scaled.high)
        x = jnp.clip(x / units.length, problem.low, problem.high)
        return Fit(x, bound_near(problem, x), jnp.array(True), rounds)

    # A piecewise linear loss has an optimum among its kinks and the bounds.
    kinks = _floats.from_ordinal(
        jnp.sort(_floats.to_ordinal(jnp.clip(problem.y, problem.low, problem.high)))
    )
    x, rounds = bisect(problem.graph, _biased_slope(problem), problem.low, problem.high, kinks)
    return Fit(x, _problem.objective(problem, x), jnp.array(True), rounds)
