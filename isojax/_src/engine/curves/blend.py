"""A continuous, monotone function of several features that passes through a fit.

A new row often has no training row below it or above it, so the order says little of its value.
A simpler model, the baseline, gives a second opinion. Each training row then demands that the rows
above it lie above its fit, and those below it below. That demand fades with a steep, finite slope
as a row leaves those two regions. The function is the baseline, moved just as far as is demanded.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import scan
from isojax._src.core.numerics.platforms import on_cpu_in_float64
from isojax._src.engine.curves import curve
from isojax._src.engine.curves.curve import at_rows

# A demand fades by the whole range of the fit within this fraction of a feature's width.
_FADING = 0.1
# The host evaluates this many rows at a time, and pads the knots to at least this many, so that
# calls on data of different sizes share a compilation.
_BATCH = 256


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

    def _greatest(self, row: Array, of_knot: Callable[..., tuple[Array, ...]]) -> tuple[Array, ...]:
        """The greatest values, over all the knots, of `of_knot(value, slopes, below, above)`.

        The last two say how far the row is from lying above the knot, and from lying below it. It
        is a loop over the knots, so that under `vmap` each step is vector code over the rows.
        """
        rises, falls = (jnp.where(side * self.signs >= 0, 1 / self.widths, 0) for side in (1, -1))
        features = list(zip(row, rises, falls, strict=True))

        def visit(
            found: tuple[Array, ...], knot: tuple[Array, ...]
        ) -> tuple[tuple[Array, ...], None]:
            below = above = jnp.zeros_like(row[0])
            for (x, rise, fall), coordinate in zip(features, knot[0], strict=True):
                more, less = floats.positive(x - coordinate), floats.positive(coordinate - x)
                below = below + (rise * less + fall * more)
                above = above + (rise * more + fall * less)
            return tuple(map(floats.greater, found, of_knot(*knot[1:], below, above))), None

        count = len(of_knot(row[0], self.slopes[0], row[0], row[0]))
        lowest = (jnp.full_like(row[0], -jnp.inf),) * count
        return scan(visit, lowest, (self.knots, self.values, self.slopes))[0]

    def _at(self, row: Array) -> Array:
        def line(knots: Array, values: Array, x: Array) -> Array:
            return curve.on_line(knots, values, x, False, jnp)

        def demands(value: Array, slopes: Array, below: Array, above: Array) -> tuple[Array, ...]:
            return value - slopes[0] * below, -value - slopes[1] * above

        baseline = line(*self.link, jax.vmap(line, (1, 1, 0))(*self.index, row).sum())  # type: ignore[call-arg]
        least, negated = self._greatest(row, demands)
        # The median of three monotone functions is monotone, even where the two limits cross.
        return floats.clip(baseline, jnp.minimum(least, -negated), jnp.maximum(least, -negated))

    def _needs(self, row: Array) -> Array:
        """What one knot needs, given its features and then its value.

        The first two numbers are the least slopes at which its demands leave all the other knots'
        values as they are. The others are 1 if a knot of equal value lies below it, and above it.
        """

        def needs(value: Array, _: Array, below: Array, above: Array) -> tuple[Array, ...]:
            rise, is_level = value - row[-1], value == row[-1]
            slopes = jnp.where(above > 0, -rise / above, 0), jnp.where(below > 0, rise / below, 0)
            sides = (below == 0) & (above > 0), (above == 0) & (below > 0)
            return *slopes, *((is_level & side).astype(row.dtype) for side in sides)

        return jnp.stack(self._greatest(row[:-1], needs))


_BATCHED = {
    method: jax.jit(jax.vmap(getattr(Blend, method), (None, 0))) for method in ("_at", "_needs")
}


def _on_host(method: str, blend: Blend, rows: np.ndarray) -> np.ndarray:
    """A method at each row, in float64. Arrays are padded with copies, to share compilations."""

    def padded(array: np.ndarray, length: int) -> np.ndarray:
        return array[np.arange(length).clip(max=len(array) - 1)]

    def in_size_class(array: np.ndarray) -> np.ndarray:
        step = max(2 ** len(array).bit_length() // 8, _BATCH)
        return padded(array, -(-len(array) // step) * step)

    long = {name: getattr(blend, name) for name in ("knots", "values", "slopes", "index", "link")}
    blend = dataclasses.replace(blend, **jax.tree.map(in_size_class, long))
    batches = padded(rows, -(-len(rows) // _BATCH) * _BATCH).reshape(-1, _BATCH, rows.shape[1])
    with on_cpu_in_float64():
        blend = jax.device_put(blend)
        return np.concatenate([_BATCHED[method](blend, each) for each in batches])[: len(rows)]


def host_values(blend: Blend, X: np.ndarray) -> np.ndarray:
    """The function at rows within its box, as a NumPy array."""
    return _on_host("_at", blend, X)


def host_finished(blend: Blend) -> Blend:
    """The blend with its slopes, and without the knots that lie between two of equal value."""
    needs = _on_host("_needs", blend, np.column_stack([blend.knots, blend.values]))
    spread, is_kept = np.ptp(np.r_[blend.values, blend.link[1]] / 2), ~needs[:, 2:].all(axis=1)
    # Twice the needed slope leaves headroom for rounding.
    with np.errstate(over="ignore"):
        slopes = np.minimum(2 * np.maximum(needs[:, :2], spread / _FADING), np.finfo(float).max)
    knots, values, slopes = (each[is_kept] for each in (blend.knots, blend.values, slopes))
    return dataclasses.replace(blend, knots=knots, values=values, slopes=slopes)
