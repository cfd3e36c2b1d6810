"""Fits a curve to one feature, which may be traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from isojax._src.core.interface import checks, notices
from isojax._src.core.interface.solution import Solution
from isojax._src.core.kernels.blocks import weight_fractions
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import as_int, indices, running
from isojax._src.core.orders.order import chain_through
from isojax._src.core.tables import host_codings, host_columns
from isojax._src.engine.curves.curve import Curve
from isojax._src.engine.losses.base import LossFunction
from isojax._src.engine.losses.convex import Squared
from isojax._src.engine.regression.arguments import Arguments, checked_arguments
from isojax._src.engine.regression.isotonic_regression import solve, warn_unless_converged

_SQUARED = Squared()


@jax.jit
def _sorted(x: Array, present: Array) -> tuple[Array, Array]:
    """The entries by rising `x`, with the weightless ones last; and the node of each in turn."""
    x, sorter = lax.sort(
        (floats.to_ordinal(jnp.where(present, x, jnp.inf)), indices(len(x))),
        num_keys=1,
        is_stable=False,
    )
    is_new = jnp.pad(x[1:] != x[:-1], (1, 0)) & present[sorter]
    return sorter, running(jnp.add, as_int(is_new))


@jax.jit
def _centred(x: Array, fit: Array, weights: Array, bounds: checks.Bounds) -> Array:
    """Moves each sorted `x` to the weighted centre of its block, the run of equal fitted values.

    A block that lies on one of the `bounds` is flat because of the bound, so it keeps its points.
    """
    block = jnp.cumsum(as_int(jnp.pad(fit[1:] != fit[:-1], (1, 0))))
    counts = jnp.bincount(block, length=len(x))
    first, last = x[(jnp.cumsum(counts) - counts)[block]], x[(jnp.cumsum(counts) - 1)[block]]
    fraction, _ = weight_fractions(weights * floats.inverse_unit(weights.max()), block, len(x))
    # An offset from the block's first point keeps a single point's position exact. Halves of
    # differences cannot overflow.
    half = jax.ops.segment_sum(fraction * (x / 2 - first / 2), block, len(x))[block]
    centre = first + half + half
    is_on_bound = (fit == bounds[0]) | (fit == bounds[1])
    return jnp.where(is_on_bound, x, jnp.where(centre > last, last, centre))


def _fit_along(
    key: Array, present: Array, arguments: Arguments, tol: ArrayLike | None
) -> tuple[Solution, Array]:
    """The fit that rises with `key`, and the entries in that sequence."""
    sorter, owner = _sorted(key, present)
    order = chain_through(sorter, owner)
    return solve(arguments._replace(order=order), tol=tol, max_padded=0), sorter


@np.errstate(over="ignore")
def _check_crowding(
    x: np.ndarray, present: Array, increasing: bool, arguments: Arguments, tol: ArrayLike | None
) -> None:
    """Warns if the curve's precision merges values of `x` that the fit would tell apart."""
    dtype, rows = checks.working_dtype(arguments.y), np.flatnonzero(present)
    if x.dtype == dtype or not notices.merges(x[rows], x[rows].astype(dtype)):
        return
    # Consecutive floats have the order of `x`, and stay distinct in any precision.
    ranks = np.unique(x, return_inverse=True)[1].astype(f"int{8 * dtype.itemsize}")
    key = floats.from_ordinal(jnp.asarray(ranks if increasing else -ranks))
    exact = np.asarray(_fit_along(key, present, arguments, tol)[0].x)[rows]
    _, first, group = np.unique(x[rows].astype(dtype), return_index=True, return_inverse=True)
    notices.warn_if_changed("x", exact, exact[first[group]], dtype)


def fit_curve(
    x: ArrayLike,
    y: ArrayLike,
    *,
    increasing: bool = True,
    loss: LossFunction = _SQUARED,
    weights: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    interpolation: str = "linear",
    tol: ArrayLike | None = None,
    loss_args: tuple[ArrayLike, ...] = (),
) -> Curve:
    """The monotone function of `x` that fits `y` best, with the usual certificate.

    It is pure JAX, and works under `jit`, `vmap` and `shard_map`. The curve has derivatives in its
    query and in `x`; and in all else wherever `isotonic_regression` has them.

    Args:
      x: One feature, of shape (n,), in any sequence. Equal values get one fitted value.
      y: The observations, of shape (n,). The curve has their precision.
      increasing: The direction. Static.
      loss: As in `isotonic_regression`.
      weights: Non-negative, and not all zero. An entry of zero weight is ignored, and may be NaN.
      bounds: Scalars `(low, high)`, either of which may be None.
      interpolation: `"linear"` between the points; `"step"`, the value at the last one; or
        `"centered"`, linear between the centres of the flat blocks. Static.
      tol: As in `isotonic_regression`.
      loss_args: Arrays of shape (n,), as in `isotonic_regression`.

    Returns:
      The curve. Bad values under a trace give one that is NaN throughout, and not converged.

    >>> curve = fit_curve([3.0, 1.0, 2.0, 4.0], [2.0, 0.0, 6.0, 9.0])
    >>> print(curve([2.5, 3.5]), curve.inverse(2.0), curve.solution.converged)
    [4.  6.5] 1.5 True
    """
    checks.choice("interpolation", interpolation, ("linear", "step", "centered"))
    checks.flag("increasing", increasing)
    if host_codings.has_own_order(x):
        raise ValueError(
            "x is a category with a declared order, but a curve is a function of numbers. Pass the "
            "category's codes, or use isojax.sklearn.IsotonicRegressor."
        )
    x, y = checks.unmasked("x", x, weights), checks.unmasked("y", y, weights)
    given, y, x = x, checks.real_array("y", y), checks.real_array("x", x)
    checks.same_vectors(x, y)
    dtype = checks.working_dtype(y)
    bounds = checks.bounds_pair(bounds, dtype)
    arguments = checked_arguments(y, None, loss, weights, bounds, loss_args=loss_args)
    checks.require("x", checks.masked(x, arguments.weights), np.isfinite, "finite")
    if x.dtype.itemsize > dtype.itemsize:
        notices.check_digits("x", x, dtype)

    weights = jnp.ones(y.shape, dtype) if weights is None else jnp.asarray(arguments.weights)
    present, x = weights > 0, jnp.asarray(x)
    key = lax.stop_gradient(x.astype(checks.working_dtype(x)))
    # A bad `x` spoils the fit as a bad `y` does.
    arguments = arguments._replace(y=jnp.where(jnp.isfinite(x) | ~present, y, jnp.nan))
    solution, sorter = _fit_along(key if increasing else -key, present, arguments, tol)
    warn_unless_converged(solution, arguments.loss)
    if not checks.is_traced(solution.x, x):
        _check_crowding(np.asarray(host_columns.as_nan(given)), present, increasing, arguments, tol)

    # The absent entries become copies of the last one, with no weight.
    count, index = present.sum(dtype=jnp.int32), indices(y.size)
    nearest = jnp.minimum(index, count - 1)
    rows = sorter[nearest if increasing else count - 1 - nearest]
    x, values = x.astype(dtype)[rows], solution.x[rows]
    if interpolation != "centered":
        return Curve(x, values, x[0], solution, interpolation == "step")
    own = jnp.where(index < count, weights[rows], 0)
    return Curve(_centred(x, values, own, arguments.bounds), values, x[0], solution)
