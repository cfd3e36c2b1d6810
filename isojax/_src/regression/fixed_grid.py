"""Regression on a fixed grid of values, solved exactly."""

import jax.numpy as jnp
from jax import Array

from isojax._src.levels import choose
from isojax._src.levels.ragged_table import Penalty
from isojax._src.numerics import floats
from isojax._src.regression.problem import Fit, Problem, weighted
from isojax._src.regression.units import normalized


def solve(problem: Problem, count: int) -> Fit:
    """The least optimum among `count` evenly spaced values; NaN if the loss is undefined at one."""
    problem = problem.with_finite_bounds()
    values = floats.linspace(problem.low, problem.high, count)
    scaled, units = normalized(problem)
    table = values * units.length

    def costs_of(rows: tuple[Array, Array], levels: Array) -> Array:
        y, weights = (row[:, None] for row in rows)
        return weighted(
            weights, scaled.loss.within(table[levels][None], y, scaled.low, scaled.high)
        )

    penalty = None if scaled.smoothness is None else Penalty(table, scaled.smoothness)
    rows = scaled.y, scaled.weights
    levels, defined = choose.least_levels(
        scaled.graph, costs_of, rows, scaled.owner, count, penalty
    )
    x = jnp.where(defined, values[levels], jnp.nan)
    return Fit(x, problem.objective(x), jnp.array(True), jnp.int32(1))
