"""What both searches need to know of a loss on the cells between neighbouring levels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.losses.base import Loss
from isojax._src.losses.chord_bounds import Chords, ends
from isojax._src.numerics import floats
from isojax._src.numerics.xla_hints import materialized


class Cells(NamedTuple):
    """A weighted loss on some cells.

    Attributes:
      left: The loss at each cell's lower level.
      right: The loss at its upper level.
      chords: The cell's two tilted rises, and the ends of a line that passes under the loss.
    """

    left: Array
    right: Array
    chords: Chords

    @property
    def dip(self) -> Array:
        """The most by which the loss can lie below its chord."""
        return jnp.maximum(self.left - self.chords.left, self.right - self.chords.right)


def evaluate(
    loss: Loss, x: Array, y: Array, weights: Array, is_cell: ArrayLike = True
) -> tuple[Cells, Array]:
    """The cells between the levels `ends(x)`, and whether the loss is defined at each level.

    All the arrays have one shape. Where `is_cell` is False, two neighbouring levels belong to
    different entries or are equal. There the rises are zero, and nothing is lowered.
    """
    limit, values = floats.ceiling(x.dtype), loss.value(x, y)
    # An infinite loss forbids a level. A huge one does so too, and keeps the slopes finite.
    is_defined = (values > -jnp.inf) | (weights == 0)
    values = values if loss.is_finite else jnp.minimum(values, limit)
    values = materialized(loss.surely_below(x, y, values))
    chords, (left, right) = loss.chords(x, y, values), ends(values)
    if not loss.is_finite:
        chords = jax.tree.map(lambda part: jnp.clip(part, -2 * limit, 2 * limit), chords)
    flat = Chords(jnp.zeros_like(left), jnp.zeros_like(left), left, right)
    chords = jax.tree.map(lambda own, other: jnp.where(is_cell, own, other), chords, flat)
    weight = ends(weights)[0]
    cells = jax.tree.map(
        lambda part: jnp.where(weight > 0, weight * part, 0), Cells(left, right, chords)
    )
    return cells, is_defined
