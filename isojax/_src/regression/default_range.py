"""Warns where the range of `y`, which stands in for a missing bound, cuts a fit short."""

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.interface.notices import warn
from isojax._src.orders.order import arrange
from isojax._src.regression.arguments import Arguments


@jax.jit
def _falls_beyond(arguments: Arguments, x: Array) -> Array:
    """Whether the losses of the entries at the lower end, and at the upper, fall beyond it."""
    given, _ = arguments.build()
    searched, x = given.with_finite_bounds(), arrange(arguments.order, x)
    low, high = jax.tree.map(lambda end: given.at(end) if end.ndim else end, given.limits())
    size = jnp.maximum(jnp.abs(searched.low), jnp.abs(searched.high))
    step = jnp.maximum((searched.high - searched.low) / 1024, 16 * jnp.finfo(x.dtype).eps * size)
    step = jnp.where(step > 0, step, 1 / 1024)

    def falls(end: Array, side: int) -> Array:
        beyond = jnp.clip(x + side * step, low, high)
        is_lower = given.loss.value(beyond, given.y) < given.loss.value(x, given.y)
        return (is_lower & (x == end) & (given.weights > 0)).any()

    return jnp.stack([falls(searched.low, -1), falls(searched.high, 1)])


def warn_if_too_narrow(arguments: Arguments, x: Array) -> None:
    """For a concrete fit that was searched only within that range."""
    for falls, end in zip(_falls_beyond(arguments, x).tolist(), ("least", "greatest"), strict=True):
        if falls:
            warn(
                f"With no bound given, the search ends at the {end} y, but the loss still falls "
                "there, so the optimum may lie beyond. Pass bounds that hold it.",
                RuntimeWarning,
            )
