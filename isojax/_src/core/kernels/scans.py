"""The two-level problem as vector code, with no loop along a chain.

The dynamic program of `two_levels` passes the message `clip(message + cost, low, high)` from each
node to the next. Two such maps compose to one of the same form, so a parallel prefix scan finds all
the messages at once, in O(n) work and O(log n) depth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.numerics.loops import as_int, indices, scan


class _Clip(NamedTuple):
    """The map from a message m to `clip(m + shift, low, high)`."""

    shift: Array
    low: Array
    high: Array


def _compose(first: _Clip, second: _Clip) -> _Clip:
    low = jnp.clip(first.low + second.shift, second.low, second.high)
    high = jnp.clip(first.high + second.shift, second.low, second.high)
    return _Clip(first.shift + second.shift, low, high)


def _net_slopes(cost: Array, low: Array, high: Array) -> Array:
    """Each node's cost plus the message that it gets from the node before it."""
    prefixes = lax.associative_scan(_compose, _Clip(cost, low, high))
    messages = jnp.clip(prefixes.shift, prefixes.low, prefixes.high)
    return cost + jnp.pad(messages[:-1], (1, 0))


def upper_set_of_chain(cost: Array, low: Array, high: Array) -> Array:
    """The nodes whose net slope is below `low`; or below `high`, if the next node is in the set."""
    net_slope = _net_slopes(cost, low, high)
    is_in, follows_next = net_slope < low, (low <= net_slope) & (net_slope < high)
    # Each node does as the nearest node from itself on that does not follow the next.
    size = len(cost)
    leader = lax.cummin(jnp.where(follows_next, size - 1, indices(size)), reverse=True)
    return is_in[leader]


def _equals_previous(group: Array) -> Array:
    """Whether each row is in the group of the row before it."""
    return jnp.concatenate([jnp.zeros_like(group[:1], bool), group[1:] == group[:-1]])


def upper_set_of_lattice(cost: Array, group: Array) -> Array:
    """The dynamic program of `two_levels` for a matrix of nodes, with one scan for each row."""
    if cost.shape[0] > cost.shape[1]:
        return upper_set_of_lattice(cost.T, group.T).T
    joins_below, joins_left = _equals_previous(group), _equals_previous(group.T).T
    zeros, columns = jnp.zeros_like(cost[0]), indices(cost.shape[1])

    def gather(below: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, joins_below, joins_left = row
        gain = jnp.where(joins_below, jnp.maximum(-below, 0), 0)
        # What the nodes on the right cost is passed to the left, within a group.
        most = jnp.where(joins_left, jnp.inf, zeros)
        net_slope = _net_slopes((own - gain)[::-1], zeros, most[::-1])[::-1]
        return net_slope, net_slope

    def decide(is_allowed: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        net_slope, joins_below, joins_left = row
        last_gain = lax.cummax(jnp.where(is_allowed & (net_slope < 0), columns, -1))
        group_start = lax.cummax(jnp.where(joins_left, 0, columns))
        is_in = last_gain >= group_start
        return is_in | ~joins_below, is_in

    _, net_slopes = scan(gather, zeros, (cost, joins_below, joins_left))
    anywhere = jnp.ones_like(zeros, bool)
    return scan(decide, anywhere, (net_slopes, joins_below, joins_left), reverse=True)[1]


def run_totals(values: Array, first: Array) -> Array:
    """For each entry, the sum over its run of consecutive entries, which starts at `first`.

    The terms are added in pairs. A scatter would add them one by one into a single address, which
    is slow on an accelerator, and loses the digits of a long run in float32.
    """

    def add(later: tuple[Array, Array], earlier: tuple[Array, Array]) -> tuple[Array, Array]:
        (rest, run_of_rest), (total, run) = later, earlier
        return jnp.where(run == run_of_rest, total + rest, total), run

    return lax.associative_scan(add, (values, first), reverse=True)[0][first]


def blocks_of_chain(x: Array, residuals: Array, weights: Array) -> Array:
    """Numbers the blocks of a projection `x` as pooling adjacent violators does.

    That pools only strict violations. So equal values belong to separate blocks if no stretch of
    `residuals` that ends between them has a positive sum, and none that starts there a negative
    one. An entry of no weight joins the block before it, or the one after it if there is none.
    """
    pull, zeros = weights * residuals, jnp.zeros_like(x)
    continues = _equals_previous(x)
    most = jnp.where(continues, jnp.inf, zeros)
    # The last entry of a run of equal values passes nothing on, and nor does the first pass back.
    greatest_before = jnp.roll(_net_slopes(pull, zeros, jnp.roll(most, -1)), 1)
    least_after = -_net_slopes(-pull[::-1], zeros, most[::-1])[::-1]
    is_free = (greatest_before <= 0) & (least_after >= 0)
    has_weight = weights > 0
    follows_weight = indices(len(x)) > as_int(has_weight.argmax())
    starts = ~continues | (is_free & has_weight & follows_weight)
    return jnp.cumsum(as_int(starts), dtype=jnp.int32) - 1
