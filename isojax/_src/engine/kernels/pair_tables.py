"""Tests a table of an edge's costs for submodularity, and prepares it for the kernels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from isojax._src.core.kernels.edge_costs import Tabled
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import as_int, indices

# The test of submodularity allows the function to be off by this many units of rounding, in its
# result and in each argument.
_ROUNDING_UNITS = 4


class PairGrid(NamedTuple):
    """The values of the ends of an edge at each level, and the costs of all their pairs."""

    upper: Array
    lower: Array
    costs: Array


def _nearest(allows: Array) -> Array:
    """For each level, the last allowed one up to it, or else the first allowed one."""
    levels = jnp.where(allows, indices(len(allows)), allows.argmax().astype(jnp.int32))
    return lax.cummax(levels)


def without_gaps(grid: PairGrid) -> tuple[PairGrid, Array, Array]:
    """The grid with a neighbour in place of each level that has no finite cost; and which have."""
    upper_allows, lower_allows = ((grid.costs != jnp.inf).any(axis) for axis in (1, 0))
    rows, columns = _nearest(upper_allows), _nearest(lower_allows)
    filled = PairGrid(grid.upper[rows], grid.lower[columns], grid.costs[rows][:, columns])
    return filled, upper_allows, lower_allows


def _band(costs: Array) -> tuple[Array, Array]:
    """The first and the last column in which each row has a finite cost."""
    count = costs.shape[-1]
    columns = lax.broadcasted_iota(jnp.int32, costs.shape, costs.ndim - 1)
    first = jnp.where(costs < jnp.inf, columns, count).min(axis=-1)
    last = jnp.where(costs < jnp.inf, columns, -1).max(axis=-1)
    return first, last


def violations(grid: PairGrid) -> Array:
    """Marks each pair of neighbouring rows and of neighbouring columns that refutes submodularity.

    The grid must have no gaps. The finite costs must then form a band that never moves back, and
    no mixed difference within the band may be positive.
    """
    costs, eps = grid.costs, _ROUNDING_UNITS * jnp.finfo(grid.costs.dtype).eps
    neither, both = costs[:-1, :-1], costs[1:, 1:]
    only_upper, only_lower = costs[1:, :-1], costs[:-1, 1:]

    def error_from(values: Array, changes: Array) -> Array:
        """The change that rounding an argument can make, from the changes along axis 0."""
        steps, sizes = jnp.diff(values), jnp.maximum(jnp.abs(values[1:]), jnp.abs(values[:-1]))
        return jnp.where(steps > 0, sizes / steps, 0)[:, None] * changes

    noise = sum(map(jnp.abs, (neither, both, only_upper, only_lower)))
    noise += error_from(grid.upper, jnp.abs(only_upper - neither) + jnp.abs(both - only_lower))
    along_lower = jnp.abs(only_lower - neither) + jnp.abs(both - only_upper)
    noise += error_from(grid.lower, along_lower.T).T
    is_positive = (both - only_lower) - (only_upper - neither) > eps * noise
    # Two finite costs on a falling diagonal need two finite costs on the rising one.
    (first, last), cells = _band(costs), indices(costs.shape[1] - 1)[None]
    is_spanned = (first[1:, None] <= cells) & (last[:-1, None] > cells)
    return is_positive | (is_spanned & ((neither == jnp.inf) | (both == jnp.inf)))


def mixed_differences(tables: Array) -> Array:
    """The mixed second difference of each pair of cells. It is `-inf` or NaN beside a `+inf`."""
    return (tables[:, 1:, 1:] - tables[:, :-1, 1:]) - (tables[:, 1:, :-1] - tables[:, :-1, :-1])


def _valley(tables: Array) -> Array:
    """`Tabled.path`. A cut takes costs as differences from it, so a steep wall rounds no others."""
    first, last = _band(tables)
    cheapest = lax.cummax(as_int(jnp.argmin(tables[:, :-1] + tables[:, 1:], axis=2)), axis=1)
    return jnp.maximum(jnp.minimum(cheapest, last[:, :-1]), first[:, 1:])


def tabled(
    costs: Array, upper_allows: Array, lower_allows: Array, factor: ArrayLike = 1.0
) -> Tabled:
    """Submodular tables with no gaps, times a factor, in the form that the kernels take."""
    above = factor * (costs - costs.min(axis=(1, 2), keepdims=True))
    tables = jnp.where(costs < jnp.inf, jnp.minimum(above, floats.ceiling(costs.dtype)), jnp.inf)
    neither, both = tables[:, :-1, :-1], tables[:, 1:, 1:]
    only_upper, only_lower = tables[:, 1:, :-1], tables[:, :-1, 1:]
    is_border = (only_upper == jnp.inf) & (both < jnp.inf)
    is_border |= (only_lower == jnp.inf) & (neither < jnp.inf)
    # A difference that is only the rounding of a user's function would be a needless arc.
    noise = 2 * jnp.finfo(tables.dtype).eps * (only_upper + only_lower)
    couples = is_border | (-mixed_differences(tables) > noise)
    return Tabled(tables, upper_allows, lower_allows, couples, _valley(tables))
