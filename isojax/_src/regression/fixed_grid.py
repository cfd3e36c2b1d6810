"""Regression on a fixed grid of values, as in the paper's section 4.2, solved exactly."""

from typing import Any

import jax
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

    def costs_of(rows: Any, levels: Array) -> Array:
        y, weights, box = jax.tree.map(lambda row: row[:, None], rows)
        x = table[levels][None] if box is None else jnp.clip(table[levels][None], *box)
        return weighted(weights, scaled.loss.within(x, y, scaled.low, scaled.high))

    penalty = (
        None if scaled.smoothness is None else Penalty(table, scaled.smoothness, box=scaled.box)
    )
    rows = scaled.y, scaled.weights, jax.tree.map(scaled.at, scaled.box)
    levels, defined = choose.least_levels(
        scaled.graph, costs_of, rows, scaled.owner, count, penalty
    )
    x = jnp.where(problem.loss.is_finite or defined, problem.clip(values[levels]), jnp.nan)
    return Fit(x, problem.objective(x), jnp.array(True), jnp.int32(1))
