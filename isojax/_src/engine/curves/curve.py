"""Extends fitted values to monotone functions, which are pytrees.

The knots are the points at which the values are known. They are sorted, and may repeat. `xp` is
NumPy or `jax.numpy`.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.solution import Solution
from isojax._src.core.numerics import floats

# The functions that take `xp` work on the arrays of either library, and return the same kind.
_Array = TypeVar("_Array", Array, np.ndarray)


def _clip(x: Any, low: Any, high: Any, xp: ModuleType) -> Any:
    """Clips `x`. Unlike `jnp.clip`, this keeps the whole derivative at a bound."""
    return np.clip(x, low, high) if xp is np else floats.clip(x, low, high)


def _per_width(half: _Array, ends: tuple[_Array, _Array], xp: ModuleType) -> _Array:
    """Twice `half`, over the distance between the ends; or zero if they coincide."""
    # Halves cannot overflow.
    width = ends[1] / 2 - ends[0] / 2
    divide = operator.truediv if xp is np else floats.ratio
    return xp.where(width > 0, divide(half, xp.where(width > 0, width, 1)), 0)


def _line(
    x: _Array, ends: tuple[_Array, _Array], values: tuple[_Array, _Array], xp: ModuleType
) -> _Array:
    fraction, (a, b) = _per_width(x / 2 - ends[0] / 2, ends, xp), values
    return xp.clip(2 * (a / 2 + fraction * (b / 2 - a / 2)), xp.minimum(a, b), xp.maximum(a, b))


_Pair = tuple[Array, Array]


@jax.custom_jvp
def _traced_line(x: Array, ends: _Pair, values: _Pair) -> Array:
    return _line(x, ends, values, jnp)


@_traced_line.defjvp
def _traced_line_jvp(
    primals: tuple[Array, _Pair, _Pair], tangents: tuple[Array, _Pair, _Pair]
) -> _Pair:
    """Differentiates by way of the slope, as the fraction's own derivative can overflow."""
    (x, ends, (a, b)), (x_dot, ends_dot, values_dot) = primals, tangents
    # The inverse may ask for a level that lies beyond its line by rounding.
    fraction = _clip(_per_width(x / 2 - ends[0] / 2, ends, jnp), 0, 1, jnp)
    # An infinite slope would give NaN even in a direction that moves neither `x` nor the ends.
    largest = jnp.finfo(x.dtype).max
    slope = _clip(_per_width(b / 2 - a / 2, ends, jnp), -largest, largest, jnp)

    def blended(pair: _Pair) -> Array:
        return (1 - fraction) * pair[0] + fraction * pair[1]

    return _traced_line(*primals), blended(values_dot) + slope * (x_dot - blended(ends_dot))


def between(x: Any, ends: tuple[Any, Any], values: tuple[Any, Any], xp: ModuleType) -> Any:
    """The line through two points, which stays between their values whatever the rounding."""
    return _line(x, ends, values, np) if xp is np else _traced_line(x, ends, values)


def on_line(knots: _Array, values: _Array, x: _Array, step: bool, xp: ModuleType) -> _Array:
    """The value at the last knot up to each `x`, or the line to the next; flat beyond the ends."""
    left = xp.maximum(xp.searchsorted(knots, x, side="right") - 1, 0)
    if step:
        return values[left]
    right, x = xp.minimum(left + 1, len(knots) - 1), _clip(x, knots[0], knots[-1], xp)
    return between(x, (knots[left], knots[right]), (values[left], values[right]), xp)


def _snapped(values: _Array, level: _Array, xp: ModuleType) -> _Array:
    """Each level, or the nearest of the rising `values` if only rounding separates the two."""

    def at(index: _Array) -> _Array:
        return values[xp.clip(index, 0, len(values) - 1)]

    right = xp.searchsorted(values, level)
    is_right_nearer = at(right) / 2 - level / 2 < level / 2 - at(right - 1) / 2
    near = xp.where(is_right_nearer, at(right), at(right - 1))
    # A value near zero is a mean of larger numbers, whose size the neighbouring values show.
    below, above = xp.searchsorted(values, near) - 1, xp.searchsorted(values, near, side="right")
    size = xp.maximum(xp.abs(near), xp.minimum(xp.abs(at(below)), xp.abs(at(above))))
    is_rounding = xp.abs(level / 2 - near / 2) <= 4 * xp.finfo(values.dtype).eps * size
    return xp.where(is_rounding, near, level)


def inverse_on_line(
    knots: _Array, values: _Array, start: _Array, level: _Array, step: bool, xp: ModuleType
) -> _Array:
    """The least x from `start` on at which `on_line` reaches each level; NaN if it never does.

    A plateau that misses a level only by rounding counts as reaching it.
    """
    sign = xp.where(values[-1] < values[0], -1, xp.ones_like(values[0]))
    values, level = sign * values, sign * level
    sought = _snapped(values, level, xp)
    is_reached = (values[0] <= sought) & (sought <= values[-1])
    level, sought = (xp.where(is_reached, part, values[0]) for part in (level, sought))
    right = xp.searchsorted(values, sought)
    left = xp.maximum(right - 1, 0)
    x = knots[right]
    if not step:
        x = between(level, (values[left], values[right]), (knots[left], x), xp)
    return xp.where(is_reached, xp.where(right > 0, x, start), xp.nan)


def _in_space(knots: Array, values: Array, row: Array, step: bool) -> Array:
    """The monotone function at a row of several features.

    With `step` it is the least increasing extension of the values. Otherwise it is the mean of the
    least and the greatest.
    """

    def greatest_below(knots: Array, values: Array, row: Array) -> Array:
        rows = jnp.argsort(-values)
        # A row that is above no knot takes the least value.
        below = functools.reduce(operator.and_, map(operator.le, knots[rows].T, row))
        return values[rows][below.at[-1].set(True).argmax()]

    least = greatest_below(knots, values, row)
    return least if step else least / 2 - greatest_below(-knots, -values, -row) / 2


_STATIC = {"static": True}
# To bound the memory, at most this many pairs of a query and a knot are compared at once.
_PAIRS = 2**22


def _queries(name: str, values: ArrayLike, like: Array) -> Array:
    checks.real_array(name, values)
    return jnp.asarray(checks.real_array(name, values, like.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """A monotone function of one feature, from `fit_curve` or an estimator's `to_jax`.

    It is a pytree. Under `vmap` it becomes a batch, which is then called under `vmap` too.

    Attributes:
      solution: The fit at the training points, with its certificate. An estimator's has the fit at
        its `X_thresholds_`.
    """

    _knots: Array
    _values: Array
    # The least training value, which may lie before the first knot.
    _start: Array
    solution: Solution
    _is_step: bool = dataclasses.field(default=False, metadata=_STATIC)

    def _check_single(self) -> None:
        if self._knots.ndim != 1:
            raise ValueError("This is a batch of curves. Call it under jax.vmap, as an argument.")

    def __call__(self, x: ArrayLike) -> Array:
        """The value at each `x`, which is clipped to the training range. NaN gives NaN.

        >>> from isojax import fit_curve
        >>> print(fit_curve([2.0, 4.0], [1.0, 3.0])([0.0, 3.0, 9.0]))
        [1. 2. 3.]
        """
        self._check_single()
        return _evaluate(self, _queries("x", x, self._knots))

    def inverse(self, y: ArrayLike) -> Array:
        """The least x at which the curve takes each value or jumps past it; NaN if it never does.

        >>> from isojax import fit_curve
        >>> print(fit_curve([2.0, 4.0], [0.0, 1.0]).inverse([0.5, 2.0]))
        [ 3. nan]
        """
        self._check_single()
        return _invert(self, _queries("y", y, self._values))


@jax.jit
def _evaluate(curve: Curve, x: Array) -> Array:
    values = on_line(curve._knots, curve._values, x, curve._is_step, jnp)
    return jnp.where(jnp.isnan(x), jnp.nan, values)


@jax.jit
def _invert(curve: Curve, y: Array) -> Array:
    return inverse_on_line(curve._knots, curve._values, curve._start, y, curve._is_step, jnp)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Surface:
    """A function of rows of several features, which rises with each feature times its sign."""

    knots: Array
    values: Array
    signs: Array
    box: tuple[Array, Array]
    is_step: bool = dataclasses.field(metadata=_STATIC)

    def __call__(self, X: ArrayLike) -> Array:
        def at(row: Array) -> Array:
            return _in_space(
                self.knots * self.signs[None], self.values, row * self.signs, self.is_step
            )

        return at_rows(at, X, self.knots, self.box)


def at_rows(
    function: Callable[[Array], Array], X: ArrayLike, knots: Array, box: checks.Bounds
) -> Array:
    """A function of one row at each row of `X`, which is clipped to the box. NaN gives NaN."""
    X, count = _queries("X", X, knots), knots.shape[1]
    if X.shape[-1:] != (count,):
        raise ValueError(f"X must have {count} features along its last axis, not shape {X.shape}.")

    def at(row: Array) -> Array:
        return jnp.where(jnp.isnan(row).any(), jnp.nan, function(floats.clip(row, *box)))

    found = lax.map(at, X.reshape(-1, count), batch_size=max(_PAIRS // len(knots), 1))
    return found.reshape(X.shape[:-1])


def uncrossed(
    functions: Sequence[Callable[[ArrayLike], Array]], ranks: Array, X: ArrayLike
) -> Array:
    """The functions' values along a new last axis, rearranged to have these ranks."""
    return jnp.sort(jnp.stack([function(X) for function in functions], axis=-1))[..., ranks]
