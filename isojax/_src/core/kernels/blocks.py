"""Weighted means over blocks of entries, which are named by labels."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import running
from isojax._src.core.orders.order import at_entries


def weight_fractions(weights: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """Each entry's fraction of the weight of its label, and those totals."""
    total = jax.ops.segment_sum(weights, labels, count)
    return floats.ratio(weights, jnp.where(total > 0, total, 1)[labels]), total


def means(y: Array, weights: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """The weighted mean of each label, and its weight. A second pass corrects the long sums."""
    fraction, total = weight_fractions(weights, labels, count)
    mean = jax.ops.segment_sum(fraction * y, labels, count)
    error = jax.ops.segment_sum(fraction * (y / 2 - mean[labels] / 2), labels, count)
    return mean + 2 * error, total


def correct_chain(x: Array, labels: Array, owner: Array | None, y: Array, weights: Array) -> Array:
    """Corrects the drift of a running mean over a long block, by a pass over its residuals."""
    block = at_entries(labels, owner)
    fraction, _ = weight_fractions(weights, block, len(x))
    error = jax.ops.segment_sum(fraction * (y / 2 - at_entries(x, owner) / 2), block, len(x))
    return running(jnp.maximum, x + 2 * error[labels])


def change_of_means(
    x: Array,
    labels: Array,
    owner: Array | None,
    data: tuple[Array, Array | None],
    changes: tuple[Array | SymbolicZero, Array | SymbolicZero],
) -> Array:
    """The derivative of each node's value `x`, which is the weighted mean of its block's entries.

    `data` has the entries' values and weights, and `changes` has their tangents.
    """
    (y, weights), (y_dot, weights_dot) = data, changes
    block = at_entries(labels, owner)
    pull = jnp.zeros_like(y) if isinstance(y_dot, SymbolicZero) else y_dot
    # These ones and zeros are computed from the labels, so that XLA can put them in memory that the
    # solver has used already. Touching fresh memory is slow.
    mass = (block >= 0).astype(jnp.int32) if weights is None else weights
    total = (labels < 0).astype(mass.dtype).at[block].add(mass)
    total = jnp.where(total > 0, total, 1).astype(y.dtype)
    if weights is None:
        x_dot = jax.ops.segment_sum(pull, block, len(x)) / total
    else:
        # The shares come first, as a change over the weight of a very light block could overflow.
        pull *= floats.ratio(weights, total[block])
        if not isinstance(weights_dot, SymbolicZero):
            pull += weights_dot * (y - at_entries(x, owner)) / total[block]
        x_dot = jax.ops.segment_sum(pull, block, len(x))
    return x_dot[labels]
