"""Regression on a fixed grid of values, as in the paper's section 4.2, solved exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.interface.bounds import by_part
from isojax._src.core.interface.solution import rounding
from isojax._src.core.kernels import choose
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import only_if
from isojax._src.engine.regression import assumptions
from isojax._src.engine.regression.problem import Fit, Problem, normalized, weighted


class _LevelGrid(NamedTuple):
    """Evenly spaced levels between two ends, which are shared, or are arrays as `box` is.

    A level outside the `box` stands for the nearer of its bounds.
    """

    low: Array
    high: Array
    box: tuple[Array, Array] | None

    def values(self, count: int, chosen: Array | None = None) -> Array:
        values = floats.linspace(self.low, self.high, count, chosen)
        return values if self.box is None else jnp.clip(values, *(end[:, None] for end in self.box))


def _grid_of(problem: Problem) -> _LevelGrid:
    """Each connected part spans its own bounds. The range of `y` stands in for a missing one."""
    near = problem.with_finite_bounds().limits()
    if problem.box is None:
        return _LevelGrid(*near, None)
    coupled = problem.coupled()
    bounded, near = (by_part(problem.graph, ends, coupled) for ends in (problem.box, near))
    low, high = (jnp.where(jnp.isfinite(a), a, b) for a, b in zip(bounded, near, strict=True))
    return _LevelGrid(low, high, problem.box)


def solve(problem: Problem, count: int) -> Fit:
    """The least optimum among `count` evenly spaced values.

    It is NaN if the loss is undefined at one, or if a custom penalty is not valid or forbids all.
    It has no bound if the range of `y` stands in for a bound, and an optimum may lie beyond it.
    """
    grid = _grid_of(problem)
    scaled, units = normalized(problem._replace(low=grid.low.min(), high=grid.high.max()))
    table = grid.values(count) * units.length

    def costs_of(rows: tuple[object, _LevelGrid | None], levels: Array) -> Array:
        entry, grids = rows
        y, weights, per_entry = jax.tree.map(lambda row: row[:, None], entry)
        x = table[levels][None] if grids is None else grids.values(count, levels) * units.length
        loss = scaled.loss.with_per_entry(per_entry)
        return weighted(weights, loss.within(x, y, scaled.low, scaled.high))

    edge_costs, is_valid = scaled.penalty.on_levels(scaled.graph, table)
    grids = None if grid.box is None else jax.tree.map(scaled.at, grid)
    rows = (scaled.y, scaled.weights, scaled.loss.per_entry), grids
    graph, owner = scaled.graph, scaled.owner
    levels, defined = choose.least_levels(graph, costs_of, rows, owner, count, edge_costs)
    if grid.box is None:
        x = grid.values(count)[levels]
    else:
        x = jax.vmap(floats.linspace, (0, 0, None, 0))(*grid[:2], count, levels[:, None])[:, 0]
        x = jnp.clip(x, *grid.box)
    if not problem.penalty.is_convex:
        is_valid &= (problem.penalty.costs(*problem.graph.at_edges(x)) < jnp.inf).all()
        if problem.graph.binds:
            is_valid &= jnp.greater_equal(*problem.graph.at_edges(x)).all()
    x = jnp.where((problem.loss.is_defined or defined) & is_valid, x, jnp.nan)
    # A user's terms may be of both signs, and far larger than their sum.
    terms = problem.entry_losses(x), problem.penalty.costs(*problem.graph.at_edges(x))
    negative = sum(jnp.minimum(part, 0).sum() for part in terms)
    bound = problem.objective(x) - 2 * rounding(jnp.asarray(negative))
    if not problem.loss.centered or not problem.penalty.is_convex:
        bound = only_if(
            jnp.isinf(problem.low) | jnp.isinf(problem.high),
            lambda bound: jnp.where(assumptions.doubts_of(problem, count).any, -jnp.inf, bound),
            bound,
        )
    return Fit(x, bound, jnp.array(True), jnp.int32(1))


def fault_of_penalty(problem: Problem, count: int) -> str | None:
    """Why a concrete problem's custom penalty is not valid on its grid, if it is not."""
    return problem.penalty.fault(problem.graph, _grid_of(problem).values(count))


def moving_with_grid(problem: Problem, x: Array) -> Array:
    """The fit `x`, with the derivative that it has while it stays on the same levels."""
    grid = _grid_of(problem)
    low, high = lax.stop_gradient(grid[:2])
    fraction = jnp.where(low < high, (x / 2 - low / 2) / (high / 2 - low / 2), 0.5)
    moved = (1 - fraction) * grid.low + fraction * grid.high
    if grid.box is not None:
        moved = jnp.where((x == grid.box[0]) | (x == grid.box[1]), 0, moved)
    return x + (moved - lax.stop_gradient(moved))
