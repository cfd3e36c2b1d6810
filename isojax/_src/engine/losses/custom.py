"""A user's own loss: as it was given, and as its promises or its operations let it be bounded."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.callables import as_pytree, elementwise, unwrapped
from isojax._src.core.interface.checks import Bounds
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.closures import allows_forward_mode
from isojax._src.core.numerics.loops import materialized
from isojax._src.core.numerics.transforms import pytree, varying_like
from isojax._src.engine.intervals.arithmetic import Interval
from isojax._src.engine.intervals.interpreter import NoRule, enclose
from isojax._src.engine.intervals.seams import first_jump, has_steps, total_jumps
from isojax._src.engine.losses import chord_bounds
from isojax._src.engine.losses.base import Loss, LossFunction, SearchRange
from isojax._src.engine.losses.chord_bounds import Cells, Chords, ends

# How far beyond the data an end of the search may be put, as a fraction of their range. The nearest
# point beyond which no loss falls is used.
_MARGINS = 0.0, 2.0**-10, 1.0


def _multiplied(factor: Array, function: LossFunction, *arguments: Array) -> Array:
    return factor * function(*arguments).astype(factor.dtype)


def _capped(function: LossFunction, x: Array, *data: Array) -> Array:
    """The loss as the search takes it: a huge value stands for an infinite one."""
    return jnp.minimum(function(x, *data).astype(x.dtype), floats.ceiling(x.dtype))


@pytree
class CustomLoss(Loss):
    """A function, with what its author promises of it.

    Attributes:
      function: Takes the prediction, the target, and one entry of each of the `args`. Once the
        loss is `checked`, this is its trace.
      max_curvature: A promised bound on the second derivative, or None.
      args: The `loss_args`.
      jumps: For each entry, the result of `seams.total_jumps`, once the search needs it.
      is_enclosed: Whether interval arithmetic has a rule for each of the function's operations.
    """

    function: Any
    max_curvature: Array | float | None = None
    args: tuple[Array, ...] = ()
    jumps: Array | None = None
    centered: bool = False
    convex: bool = False
    is_enclosed: bool = False
    least = -math.inf
    is_defined = False
    is_smooth = False

    @property
    def rests_on_promise(self) -> bool:
        return self.convex or self.max_curvature is not None

    @property
    def is_proven(self) -> bool:  # type: ignore[override]
        return self.rests_on_promise or self.is_enclosed

    @property
    def per_entry(self) -> tuple[Array, ...]:
        return self.args if self.jumps is None else (*self.args, self.jumps)

    def with_per_entry(self, arrays: tuple[Array, ...]) -> Self:
        jumps = None if self.jumps is None else arrays[-1]
        return dataclasses.replace(self, args=tuple(arrays[: len(self.args)]), jumps=jumps)

    def __call__(self, prediction: ArrayLike, target: ArrayLike, *args: ArrayLike) -> Array:
        return self.function(*map(jnp.asarray, (prediction, target, *args)))

    def value(self, x: Array, y: Array) -> Array:
        return self.function(x, y, *self.args).astype(y.dtype)

    def derivative(self, x: Array, y: Array, shift: ArrayLike = 0.0) -> Array:
        if allows_forward_mode(lambda at: self.value(at, y), x):
            return super().derivative(x, y)
        return jax.grad(lambda at: self.value(at, y).sum())(varying_like(x, self.value(x, y)))

    def enclosure(self, low: Array, high: Array, y: Array) -> tuple[Interval, Interval]:
        """The ranges of the values and of the slopes, with any jumps of rounding taken out."""
        function, cells = jax.tree_util.Partial(_capped, self.function), Interval(low, high)
        if self.jumps is None:
            return enclose(function, cells, (y, *self.args)).enclosure[:2]
        is_whole = self.jumps < jnp.inf
        value, slope, _ = enclose(function, cells, (y, *self.args), is_whole).enclosure
        return value._replace(low=value.low - jnp.where(is_whole, 2 * self.jumps, 0)), slope

    def lines_below(self, x: Array, y: Array, values: Array) -> tuple[Array, Chords]:
        if self.is_enclosed and not self.rests_on_promise:
            # The formula may round by far more than the few units that every bound allows for.
            values = jnp.maximum(self.enclosure(x, x, y)[0].low, -floats.ceiling(x.dtype))
        return super().lines_below(x, y, values)

    def is_too_coarse(self, widths: Array, cells: Cells, is_rough: Array) -> Array:
        return is_rough

    def chords(self, x: Array, y: Array, values: Array) -> Chords:
        if self.convex:
            return super().chords(x, y, values)
        if self.max_curvature is not None:
            return chord_bounds.of_curvature(x, values, self.curvature)
        own, target = self.map_entries(lambda each: ends(each)[0]), ends(y)[0]
        if not self.is_enclosed:
            return chord_bounds.estimated(lambda at: own.value(at, target), x, y, values)
        value, slope = own.enclosure(*ends(x), target)
        least, slope = materialized((value.low, slope))
        return chord_bounds.of_slopes(x, values, slope, least)

    def least_within(self, y: Array, low: Array, high: Array) -> Array:
        if self.centered:
            return self.value(y, y)
        if not self.is_enclosed:
            return super().least_within(y, low, high)
        return self.enclosure(jnp.full_like(y, low), jnp.full_like(y, high), y)[0].low

    def jump_within(self, y: Array, low: Array, high: Array) -> Array | None:
        data = y, *self.args
        if not self.is_enclosed or not has_steps(self.function, data):
            return None
        function = jax.tree_util.Partial(_capped, self.function)
        may_jump = jnp.ones(y.shape, bool) if self.jumps is None else self.jumps == jnp.inf
        return first_jump(function, Interval(low, high), data, may_jump)

    def for_search(self, y: Array, weights: Array, given: Bounds, data: Bounds) -> SearchRange:
        """A missing bound becomes a point near the data, beyond which no entry's loss falls."""
        is_given = [jnp.isfinite(end) for end in given]
        plain = jnp.where(is_given[0], given[0], data[0]), jnp.where(is_given[1], given[1], data[1])
        if not self.is_enclosed:
            bounds = data if self.centered else plain
            return SearchRange(self, bounds, self.centered | (is_given[0] & is_given[1]))
        largest, span = jnp.finfo(y.dtype).max, data[1] - data[0]
        span = jnp.where(span > 0, span, jnp.maximum(jnp.abs(data[0]), 1))
        whole = Interval(*(jnp.clip(end, -largest, largest) for end in given))
        near = Interval(jnp.fmin(plain[0], data[0] - span), jnp.fmax(plain[1], data[1] + span))
        function = jax.tree_util.Partial(_capped, self.function)
        jumps = total_jumps(function, whole, near, (y, *self.args), weights > 0)
        loss = dataclasses.replace(self, jumps=jumps)
        if self.centered:
            return SearchRange(loss, data, jnp.array(True))

        # All the candidates for both ends are tried at once.
        side = jnp.array([-1, 1], y.dtype)[:, None]
        tried = jnp.stack(data)[:, None] + side * jnp.array(_MARGINS, y.dtype)[None] * span
        tried, far = jnp.clip(tried, *whole), jnp.stack(whole)[:, None]
        shape = *tried.shape, len(y)
        starts, stops = (
            jnp.broadcast_to(f(tried, far)[..., None], shape) for f in (jnp.minimum, jnp.maximum)
        )
        each = loss.map_entries(lambda array: array[None, None])
        _, slope = each.enclosure(starts, stops, y)
        rises = jnp.where(side[..., None] > 0, slope.low >= 0, slope.high <= 0)
        # A margin must not lead out of the loss's domain.
        rises &= each.value(jnp.broadcast_to(tried[..., None], shape), y[None, None]) > -jnp.inf
        holds = (rises | (weights == 0)[None, None]).all(axis=-1)
        found = jnp.take_along_axis(tried, holds.argmax(axis=1)[:, None], axis=1)[:, 0]
        is_shown = holds.any(axis=1)
        low, high = jnp.where(is_shown, found, jnp.stack(plain))
        return SearchRange(loss, (low, high), (is_shown | jnp.stack(is_given)).all())

    @property
    def curvature(self) -> ArrayLike:
        return 0.0 if self.max_curvature is None else self.max_curvature

    def may_reject(self) -> bool:
        return not self.convex

    def rejects(self, x: Array, y: Array) -> Array:
        # A black box seems to reject a point if its loss is the same twice as far from the target,
        # and less at the target itself.
        own, further, least = (self.value(at, y) for at in (x, 2 * x - y, y))
        return (own == further) & (own > least)

    def gain(self, x: Array, y: Array, step: Array) -> Array:
        if self.convex:
            return super().gain(x, y, step)
        return jnp.abs(self.value(x, y) - self.value(jnp.clip(y, x - step, x + step), y))

    def miss(self, x: Array, y: Array, step: Array) -> Array:
        return super().miss(x, y, step) if self.convex else self.curvature * step * step

    def missing_rule(self, dtype: DTypeLike) -> str | None:
        """An operation of the function that interval arithmetic has no rule for, or None."""
        if self.function.on_scalars is None:
            return "an operation that fails on scalars"
        x, *data = (jax.ShapeDtypeStruct((2,), each) for each in self._dtypes(dtype))
        try:
            enclose.eval_shape(self.function, Interval(x, x), tuple(data))  # type: ignore[arg-type]
        except NoRule as error:
            return str(error)
        return None

    def _dtypes(self, dtype: DTypeLike) -> list[DTypeLike]:
        return [dtype, dtype, *(arg.dtype for arg in self.args)]

    def checked(
        self, y: Array | np.ndarray, weights: ArrayLike | None, args: tuple[ArrayLike, ...]
    ) -> Loss:
        arrays = (checks.per_entry(f"loss_args[{i}]", a, y, weights) for i, a in enumerate(args))
        loss = dataclasses.replace(self, args=tuple(arrays))
        demand = f"loss must map (prediction, target{', *loss_args' * bool(args)}) to one real "
        demand += "number for each entry"
        function = elementwise(self.function, loss._dtypes(y.dtype), demand)
        loss = dataclasses.replace(loss, function=function)
        return dataclasses.replace(loss, is_enclosed=loss.missing_rule(y.dtype) is None)

    def sanitized(self, y: Array) -> tuple[Array, Loss]:
        valid = jnp.array([(arg == arg).all() for arg in self.args], bool).all()
        loss = self.map_entries(lambda arg: jnp.where(valid, arg, jnp.ones_like(arg)))
        if self.max_curvature is None:
            return valid, loss
        bound = jnp.asarray(self.max_curvature, y.dtype)
        valid &= (bound >= 0) & (bound < jnp.inf)
        return valid, dataclasses.replace(loss, max_curvature=jnp.where(valid, bound, 0))

    def normalized(self, y: Array, low: Array, high: Array) -> tuple[Loss, Array, Array]:
        # The loss is scaled down until no sum of its values comes near the ceiling, which stands
        # for an infinite loss, or near the cap on a penalty.
        sizes = jnp.abs(jnp.stack([self.value(end, y) for end in (low, high)]))
        excess = jnp.where(jnp.isfinite(sizes), sizes, 0).max() * (2**52 / floats.ceiling(y.dtype))
        factor = floats.inverse_unit(jnp.maximum(excess, 1))
        function = jax.tree_util.Partial(_multiplied, factor, self.function)
        bound, jumps = jax.tree.map(lambda part: factor * part, (self.max_curvature, self.jumps))
        loss = dataclasses.replace(self, function=function, max_curvature=bound, jumps=jumps)
        return loss, jnp.ones_like(factor), factor

    def recipe(self) -> tuple[str, dict[str, Any]]:
        promises = {name: getattr(self, name) for name in ("max_curvature", "centered", "convex")}
        return "custom", {"function": unwrapped(self.function), **promises}


def custom(
    function: LossFunction,
    *,
    max_curvature: ArrayLike | None = None,
    centered: bool = False,
    convex: bool = False,
) -> LossFunction:
    """Your own loss, with promises that stand in for what cannot be read from its operations.

    Any callable is a loss, and most get a proof with no promise. Promises are checked on about a
    hundred values of each entry's loss. If those refute one, the fit warns and is made again
    without it; under a trace it has `lower_bound = -inf` instead.

    Args:
      function: An elementwise `function(prediction, target, *loss_args)`.
      max_curvature: An upper bound on the second derivative in `prediction`, between the bounds.
        Concave kinks are allowed and convex ones are not. It gives a proof whatever the function's
        operations.
      centered: A promise that the loss never falls as the prediction moves away from the target,
        so that an optimum lies within the range of `y`, and no bounds are needed.
      convex: A promise that the loss is convex in `prediction`, kinks and all, and that JAX can
        differentiate it. It then gets the exact solver, and needs neither of the others.

    >>> import isojax, optax
    >>> loss = custom(optax.losses.log_cosh, convex=True)
    >>> print(isojax.isotonic_regression([1.0, 3.0, 2.0], loss=loss).converged)
    True
    """
    bound = None if max_curvature is None else checks.non_negative("max_curvature", max_curvature)
    if bound is not None and not checks.is_traced(bound):
        bound = float(np.asarray(max_curvature))
    function = as_pytree("function", function)
    return CustomLoss(function, bound, centered=bool(centered), convex=bool(convex))


def as_loss(function: object) -> Loss:
    """Any callable as a `Loss`. Nothing is promised of one that is not ours."""
    return function if isinstance(function, Loss) else CustomLoss(as_pytree("loss", function))
