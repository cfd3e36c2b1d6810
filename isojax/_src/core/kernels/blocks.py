"""Weighted means over blocks of entries, which are named by labels."""

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import running
from isojax._src.core.orders.order import at_entries


def shares(weights: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """Each entry's share of the weight of its label, and those totals."""
    total = jax.ops.segment_sum(weights, labels, count)
    return floats.ratio(weights, jnp.where(total > 0, total, 1)[labels]), total


def means(y: Array, weights: Array, labels: Array, count: int) -> tuple[Array, Array]:
    """The weighted mean of each label, and its weight. A second pass corrects the long sums."""
    share, total = shares(weights, labels, count)
    mean = jax.ops.segment_sum(share * y, labels, count)
    error = jax.ops.segment_sum(share * (y / 2 - mean[labels] / 2), labels, count)
    return mean + 2 * error, total


def correct_chain(x: Array, labels: Array, owner: Array | None, y: Array, weights: Array) -> Array:
    """Corrects the drift of a running mean over a long block, by a pass over its residuals."""
    block = at_entries(labels, owner)
    share, _ = shares(weights, block, len(x))
    error = jax.ops.segment_sum(share * (y / 2 - at_entries(x, owner) / 2), block, len(x))
    return running(jnp.maximum, x + 2 * error[labels])
