"""A first set of windows from a guess, for data whose range is many times the loss's scale.

A cell much wider than the scale says nothing of such a loss, and fine cells over the whole range
would be too many. So each node gets a band of fine cells around a robust convex fit, in which the
end levels stand for everything beyond them. A tilted minimizer that leaves an end may prove a
bound there; where it does not, the window falls back on what the order implies.
"""

import jax.numpy as jnp
from jax import Array

from isojax._src.levels.ragged_table import Rows
from isojax._src.losses import base as _losses
from isojax._src.numerics.loops import running
from isojax._src.orders.order import at_entries, node_sum
from isojax._src.projection.cone import envelope
from isojax._src.regression import convex as _convex
from isojax._src.regression import problem as _problem
from isojax._src.regression.certified.slope_tables import TILE, Slopes
from isojax._src.regression.certified.split_cells import Windows
from isojax._src.regression.problem import Problem


def applies(problem: Problem) -> bool:
    return isinstance(problem.loss, _losses.Scaled) and problem.smoothness is None


def around_medians(problem: Problem, capacity: int, length: int) -> tuple[Windows, Array]:
    """Bands on one evenly spaced grid, in a table of this length, and whether they fit in it."""
    assert isinstance(problem.loss, _losses.Scaled)
    cells = min(64, capacity // len(problem.y) * 3 // 4)
    guess = _convex.solve(problem._replace(loss=_losses.Absolute())).x
    stride = -(-len(problem.y) // 512)
    misses = jnp.where(
        problem.weights > 0, jnp.abs(at_entries(guess, problem.owner) - problem.y), jnp.nan
    )
    step = jnp.fmax(problem.loss.scale / 2, jnp.nanmedian(misses[::stride]) * 8 / cells)

    sorter = jnp.argsort(guess)
    centre = jnp.floor(guess[sorter] / step)
    # The table leaves out the levels between bands that do not meet.
    first = 1 + running(
        jnp.add, jnp.fmin(jnp.diff(centre, prepend=centre[0]), cells + 1).astype(jnp.int32)
    )
    offsets = jnp.arange(cells + 1, dtype=jnp.int32)
    levels = jnp.clip((centre[:, None] + (offsets - cells // 2)) * step, problem.low, problem.high)
    table = jnp.full(length, problem.high).at[first[:, None] + offsets].set(levels, mode="drop")
    table = running(jnp.maximum, table.at[0].set(problem.low))
    fits = first[-1] + cells + 2 <= length - TILE
    first = jnp.zeros_like(first).at[sorter].set(first)
    return Windows(table, first, first + cells), fits


def _savings(problem: Problem, table: Array, level: Array, side: int) -> Array:
    """The most that each node could save beyond its level, on the lower side (-1) or the upper."""
    end = table[level]
    is_open = at_entries(end > problem.low if side < 0 else end < problem.high, problem.owner)
    pulls = is_open & (side * (problem.y - at_entries(end, problem.owner)) > 0)
    losses = jnp.where(pulls, _problem.entry_losses(problem, end), 0)
    return node_sum(losses, problem.owner, len(level))


def open_ends(problem: Problem, table: Array, rows: Rows, slopes: Slopes, is_band: Array) -> Slopes:
    """Tilts the end cells further, until each end costs no more than any value beyond it."""
    below = jnp.where(is_band, _savings(problem, table, rows.first, -1), 0)
    above = jnp.where(is_band, _savings(problem, table, rows.last, 1), 0)
    return slopes._replace(
        up=slopes.up.at[rows.offset + rows.first].add(below),
        down=slopes.down.at[rows.offset + rows.last - 1].add(-above),
    )


def proven(problem: Problem, table: Array, band: Rows, narrowed: Rows, best: Array) -> Rows:
    """The windows that the band's round has proved, widened to hold its best levels."""

    def holds(end: Array, level: Array, side: int) -> Array:
        leaves = (level != end).astype(jnp.int32)
        # A node that stays at its end, and would gain beyond it, could drag others there unseen.
        drags = -side * envelope(problem.graph, -side * leaves, above=side < 0) > leaves
        return (leaves > 0) & ~(drags & (_savings(problem, table, end, side) > 0)).any()

    first = jnp.where(holds(band.first, narrowed.first, -1), narrowed.first, 0)
    last = jnp.where(holds(band.last, narrowed.last, 1), narrowed.last, band.last.max() + 1)
    first, last = envelope(problem.graph, first, above=True), envelope(problem.graph, last)
    return Rows(jnp.minimum(first, best), jnp.maximum(last, best), band.offset)
