"""Regression on a fixed grid of values, solved exactly."""

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels import choose as _levels
from isojax._src.levels import streamed_dp as _chain
from isojax._src.levels.ragged_table import Penalty
from isojax._src.losses import base as _losses
from isojax._src.numerics import floats as _floats
from isojax._src.orders.order import Graph, node_sum
from isojax._src.regression import problem as _problem
from isojax._src.regression.problem import Fit, Problem


def check_size(graph: Graph, entries: int, count: int, smooth: bool) -> None:
    if graph.kind != "chain" or smooth or count > _levels.MAX_CELLS:
        _levels.check_size(graph, count, smooth, entries)
    elif entries * max(count, 32) > _chain.MAX_CELLS:
        raise ValueError(
            f"{entries:,} points at {count:,} levels make {entries * count:,} costs, and the limit "
            f"is {_chain.MAX_CELLS:,}. Reduce num_levels, or leave it out."
        )


def _relative(problem: Problem, x: Array, y: Array) -> Array:
    """The loss within the bounds, less a constant that would round away a far target's pull."""
    loss = problem.loss
    if not (isinstance(loss, _losses.Builtin) and loss.convex):
        return _problem.loss_at(loss, x, y)
    reach = loss.scale if isinstance(loss, _losses.Huber) else 0
    near = jnp.clip(y, problem.low - reach, problem.high + reach)
    # Beyond that reach, only the squared loss still gets steeper.
    extra = (x - near) * (near - y) if isinstance(loss, _losses.Squared) else 0
    return _problem.loss_at(loss, x, near) + extra


def solve(problem: Problem, count: int) -> Fit:
    """The least optimum among `count` evenly spaced values; NaN if the loss is undefined at one."""
    problem = _problem.with_finite_bounds(problem)
    values = _floats.linspace(problem.low, problem.high, count)
    scaled, units = _problem.normalized(problem)
    graph, owner, table = scaled.graph, scaled.owner, values * units.length

    def costs_of(rows: tuple[Array, Array], levels: Array) -> Array:
        y, weights = rows
        return _problem.weighted(weights[:, None], _relative(scaled, table[levels], y[:, None]))

    if graph.kind == "chain" and scaled.smoothness is None:
        levels, defined = _chain.choose_levels(costs_of, (scaled.y, scaled.weights), owner, count)
        levels = levels if owner is None else jax.ops.segment_max(levels, owner, graph.size)
    else:
        costs = costs_of((scaled.y, scaled.weights), jnp.arange(count))
        defined = (costs > -jnp.inf).all()
        costs = node_sum(_chain.above_least(jnp.where(defined, costs, 0)), owner, graph.size)
        penalty = None if scaled.smoothness is None else Penalty(table, scaled.smoothness)
        levels = _levels.choose(graph, costs, penalty)
    x = jnp.where(defined, values[levels], jnp.nan)
    return Fit(x, _problem.objective(problem, x), jnp.array(True), jnp.int32(1))
