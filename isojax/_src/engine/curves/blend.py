"""A continuous, monotone function of several features that passes through a fit.

A new row often has no training row below it or above it, so the order says little of its value.
A simpler model, the baseline, gives a second opinion. Each training row then demands that the rows
above it lie above its fit, and those below it below. That demand fades with a steep, finite slope
as a row leaves those two regions. The function is the baseline, moved just as far as is demanded.

This is the function in JAX. The estimator builds and evaluates it in `host_blend`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import scan
from isojax._src.core.numerics.platforms import by_platform
from isojax._src.engine.curves import curve
from isojax._src.engine.curves.curve import at_rows

_Limits = tuple[Array, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Blend:
    """A function of rows of several features. Pickles name this class and its fields.

    Attributes:
      knots: The training rows, of shape (n, d).
      values: The fit at each.
      slopes: Of shape (n, 2): how fast each row's demand fades below it, and above it.
      signs: For each feature, 1 if the function rises, -1 if it falls, and 0 if it is free.
      widths: For each feature, the distance that counts as 1.
      box: The least and the greatest value of each feature, to which rows are clipped.
      index: The knots and the values, of shape (k, d), of a piecewise linear function of each
        feature. Their sum is the index.
      link: The knots and the values of the rising function of the index that is the baseline.
    """

    knots: Any
    values: Any
    slopes: Any
    signs: Any
    widths: Any
    box: Any
    index: Any
    link: Any

    def __call__(self, X: ArrayLike) -> Array:
        return at_rows(self._at, X, self.knots, self.box)

    def _limits(self, row: Array) -> _Limits:
        """The least and the greatest value that the knots' demands allow at a row."""
        rises, falls = (jnp.where(side * self.signs >= 0, 1 / self.widths, 0) for side in (1, -1))
        features = list(zip(row, rises, falls, strict=True))

        def demands(position: Array, value: Array, slopes: Array) -> _Limits:
            # These say how far the row is from lying above the knot, and from lying below it.
            below = above = jnp.zeros_like(row[0])
            for (x, rise, fall), coordinate in zip(features, position, strict=True):
                more, less = floats.positive(x - coordinate), floats.positive(coordinate - x)
                below = below + (rise * less + fall * more)
                above = above + (rise * more + fall * less)
            return value - slopes[0] * below, value + slopes[1] * above

        def visit(limits: _Limits, knot: tuple[Array, ...]) -> tuple[_Limits, None]:
            least, greatest = demands(*knot)
            return (floats.greater(limits[0], least), floats.lesser(limits[1], greatest)), None

        def in_turn(*knots: Array) -> _Limits:
            # Under `vmap`, each step is vector code over the rows.
            infinity = jnp.full_like(row[0], jnp.inf)
            return scan(visit, (-infinity, infinity), knots)[0]

        def at_once(*knots: Array) -> _Limits:
            least, greatest = jax.vmap(demands)(*knots)
            return least.max(), greatest.min()

        return by_platform(in_turn, at_once, self.knots, self.values, self.slopes)

    def _at(self, row: Array) -> Array:
        def line(knots: Array, values: Array, x: Array) -> Array:
            return curve.on_line(knots, values, x, False, jnp)

        baseline = line(*self.link, jax.vmap(line, (1, 1, 0))(*self.index, row).sum())  # type: ignore[call-arg]
        least, greatest = self._limits(row)
        # The median of three monotone functions is monotone, even where the two limits cross.
        return floats.clip(baseline, jnp.minimum(least, greatest), jnp.maximum(least, greatest))
