"""Convex losses with no smoothness penalty, solved to rounding."""

import jax
import jax.numpy as jnp
from jax import Array

from isojax import _floats, _losses, _problem
from isojax._bisection import bisect
from isojax._order import at_entries, node_sum
from isojax._problem import Fit, Problem
from isojax._projection import correct_chain, project_entries


def bound_near(problem: Problem, x: Array) -> Array:
    """A lower bound on the optimum, given a minimizer that is right to a few units of rounding.

    A block of a smooth loss that is off by `d` costs at most `weight * d² / 2` more.
    """
    at = at_entries(x, problem.owner)
    error = jnp.where(at == problem.y, 0, 2 * jnp.finfo(x.dtype).eps * jnp.abs(at))
    # The Huber loss's slope changes by at most twice its scale.
    most = 2 * problem.loss.scale if isinstance(problem.loss, _losses.Huber) else jnp.inf
    excess = _problem.weighted(problem.weights, error * jnp.minimum(error / 2, most)).sum()
    return _problem.objective(problem, x) - excess


def solve_squared(problem: Problem) -> Fit:
    """The projection, with its derivatives."""
    graph, owner, y, weights = problem[:4]
    x, labels = project_entries(graph, owner, y, weights)
    if graph.kind == "chain" and x.dtype == jnp.float64:
        shares = weights * _floats.inverse_unit(weights.max())
        corrected = correct_chain(*jax.lax.stop_gradient((x, labels, owner, y, shares)))
        x = corrected + (x - jax.lax.stop_gradient(x))
    x = _floats.clip(x, problem.low, problem.high)
    return Fit(x, bound_near(problem, x), jnp.array(True), jnp.int32(1))


def solve(problem: Problem) -> Fit:
    """The least optimum of the absolute, quantile or Huber loss."""
    problem = _problem.within_data(problem)
    graph, owner, y, weights, loss = problem[:5]
    assert isinstance(loss, _losses.Builtin)
    if isinstance(loss, _losses.Scaled):
        scaled, units = _problem.normalized(problem)
        x, rounds = bisect(graph, lambda x: _problem.gradient(scaled, x), scaled.low, scaled.high)
        x = jnp.clip(x / units.length, problem.low, problem.high)
        return Fit(x, bound_near(problem, x), jnp.array(True), rounds)

    # Equal weights become exactly 1, so that their sums cancel exactly.
    weights = weights * _floats.inverse_unit(weights.max())
    weights = jnp.where(weights == weights.max(), 1, weights / weights.max())

    def slope(x: Array) -> Array:
        slopes = weights * loss.slope(at_entries(x, owner) - y)
        # A sum that is zero but for rounding counts as positive, which gives the least optimum.
        return node_sum(slopes + 2 * jnp.finfo(y.dtype).eps * jnp.abs(slopes), owner, graph.size)

    # A piecewise linear loss has an optimum among its kinks and the bounds.
    kinks = _floats.from_ordinal(
        jnp.sort(_floats.to_ordinal(jnp.clip(y, problem.low, problem.high)))
    )
    x, rounds = bisect(graph, slope, problem.low, problem.high, kinks)
    return Fit(x, _problem.objective(problem, x), jnp.array(True), rounds)
