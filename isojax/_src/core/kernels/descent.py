"""A local descent within a convex set, by spectral projected gradient steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.numerics.loops import while_loop


class _DescentState(NamedTuple):
    point: Array
    value: Array
    slopes: Array
    rate: Array
    moving: Array
    steps: Array


def descend(
    model: Callable[[Array], tuple[Array, Array]],
    project: Callable[[Array], Array],
    start: Array,
    max_steps: int,
    least_move: ArrayLike | None = None,
) -> Array:
    """A local minimizer no worse than the feasible `start`, by spectral projected gradient steps.

    `model` gives a value and a gradient. `project` gives the nearest feasible point, in a set that
    is about 1 wide. By default it stops at moves that change a smooth value only by rounding.
    """
    eps = jnp.finfo(start.dtype).eps
    least_move = eps**0.5 if least_move is None else least_move

    def longest(slopes: Array) -> Array:
        # Longer steps would lose the box in the rounding of the target.
        return eps**-0.4 / jnp.maximum(jnp.abs(slopes).max(), jnp.finfo(start.dtype).tiny ** 0.5)

    def step(old: _DescentState) -> _DescentState:
        point = project(jnp.nan_to_num(old.point - old.rate * old.slopes))
        value, slopes = model(point)
        move = point - old.point
        bend = move @ (slopes - old.slopes)
        rate = jnp.minimum(jnp.where(bend > 0, move @ move / bend, jnp.inf), longest(slopes))
        better = value < old.value
        return _DescentState(
            point=jnp.where(better, point, old.point),
            value=jnp.where(better, value, old.value),
            slopes=jnp.where(better, slopes, old.slopes),
            rate=jnp.where(better, rate, jnp.fmin(rate, old.rate / 4)),
            moving=jnp.abs(move).max() > least_move,
            steps=old.steps + 1,
        )

    value, slopes = model(start)
    first = _DescentState(start, value, slopes, longest(slopes), jnp.array(True), jnp.int32(0))
    return while_loop(lambda state: state.moving & (state.steps < max_steps), step, first).point
