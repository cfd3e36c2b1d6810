"""What the solvers need to know of a loss."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.checks import Bounds
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import materialized
from isojax._src.core.tables import host_columns
from isojax._src.engine.kernels.slope_heap import Pieces
from isojax._src.engine.losses import chord_bounds
from isojax._src.engine.losses.chord_bounds import Cells, Chords, ends

_Builder = TypeVar("_Builder", bound=Callable[..., object])
# Any elementwise `loss(prediction, target, *loss_args)`.
LossFunction = Callable[..., Array]
# The public builders, by the names that the estimator takes.
BUILDERS: dict[str, Callable[..., Any]] = {}
# `is_too_coarse` takes a cell to be at the bottom of a loss if the loss there is under this many
# times the cell's dip. For a parabola, that takes in the cells within two of its least point.
_BOTTOM = 8


def named(builder: _Builder) -> _Builder:
    """Lets the estimator take a loss by its builder's name. Its argument is `scale` or `level`."""
    BUILDERS[builder.__name__] = builder
    return builder


class SearchRange(NamedTuple):
    """A loss that is ready for the search, finite bounds, and whether those hold an optimum."""

    loss: "Loss"
    bounds: Bounds
    holds_optimum: Array


class Loss(abc.ABC):
    """A loss of predictions `x` against targets `y` of the same shape and precision.

    The defaults are those of a smooth loss that is zero at its target. A loss may hold arrays with
    a value for each entry, which then broadcast to the targets.

    Attributes:
      centered: Whether it never falls as the prediction moves away from the target.
      domain: The least and the greatest value that a target or a prediction may have.
      least: A value that the loss is known never to be below.
      is_defined: Whether it is known never to be NaN or `-inf` within its domain.
      is_proven: Whether its `chords` are true bounds. If not, they are estimates.
      is_smooth: Whether it is known to have no convex kink.
      is_piecewise_linear: Whether its only kink is at the target, and it is straight elsewhere.
      fits_mean: Whether the best value for a block is its mean, as it is in least squares.
      degree: Multiplying all lengths by a factor multiplies the loss by this power of it.
      automatic_scale: For a loss that has a scale, the estimator's `scale="auto"`, in standard
        deviations of the noise.
    """

    centered = True
    domain = (-math.inf, math.inf)
    least = 0.0
    is_defined = True
    is_proven = True
    is_smooth = True
    is_piecewise_linear = False
    fits_mean = False
    degree = 2
    automatic_scale: ClassVar[float | None] = None

    def __call__(self, prediction: ArrayLike, target: ArrayLike) -> Array:
        host_columns.refuse_masked("prediction", prediction)
        host_columns.refuse_masked("target", target)
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(prediction, target, float)
        x, y = jnp.broadcast_arrays(jnp.asarray(prediction, dtype), jnp.asarray(target, dtype))
        shape = jnp.broadcast_shapes(x.shape, *map(jnp.shape, self.per_entry))
        loss = self.map_entries(lambda each: jnp.broadcast_to(jnp.asarray(each, dtype), shape))
        return loss.value(jnp.broadcast_to(x, shape), jnp.broadcast_to(y, shape))

    @property
    def per_entry(self) -> tuple[Array, ...]:
        """The arrays that hold a value for each entry. They go wherever the targets go."""
        return tuple(leaf for leaf in jax.tree.leaves(self) if jnp.ndim(leaf))

    def with_per_entry(self, arrays: tuple[Array, ...]) -> Self:
        rest = iter(arrays)
        return jax.tree.map(lambda leaf: next(rest) if jnp.ndim(leaf) else leaf, self)

    def map_entries(self, function: Callable[[Array], Array]) -> Self:
        return self.with_per_entry(tuple(map(function, self.per_entry)))

    @property
    @abc.abstractmethod
    def convex(self) -> bool:
        """Whether the loss is convex in the prediction."""

    @abc.abstractmethod
    def value(self, x: Array, y: Array) -> Array:
        """The loss."""

    def derivative(self, x: Array, y: Array, shift: ArrayLike = 0.0) -> Array:
        """The derivative in the prediction, at `x + shift`.

        The shift is less than the spacing of the floats at `x`. A loss that cannot resolve it
        ignores it.
        """
        return jax.jvp(lambda x: self.value(x, y), (x,), (jnp.ones_like(x),))[1]

    def chords(self, x: Array, y: Array, values: Array) -> Chords:
        """The bounds on the cells between `ends(x)`, where the loss has these values.

        A cell across which `y` changes or `x` falls is meaningless, and the caller discards it.
        """
        if not self.convex:
            raise TypeError(f"{type(self).__name__} is not convex, so it needs its own chords.")
        return chord_bounds.of_convex(x, values, materialized(self.derivative(x, y)), self.least)

    def lines_below(self, x: Array, y: Array, values: Array) -> tuple[Array, Chords]:
        """The values at the levels, as the search takes them, and the `chords` between them."""
        # An infinite loss forbids a level. A huge one does so too, and keeps the slopes finite.
        limit = floats.ceiling(x.dtype)
        values = materialized(jnp.minimum(values, limit))
        chords = self.chords(x, y, values)
        return values, jax.tree.map(lambda part: jnp.clip(part, -2 * limit, 2 * limit), chords)

    def on_cells(
        self, x: Array, y: Array, weights: Array, is_cell: ArrayLike = True
    ) -> tuple[Cells, Array]:
        """The weighted loss on the cells between `ends(x)`, and where it is defined.

        All the arrays have one shape. Where `is_cell` is False, two neighbouring levels belong to
        different entries or are equal. There the rises are zero, and nothing is lowered.
        """
        exact = self.value(x, y)
        values, chords = self.lines_below(x, y, exact)
        (left, right), weight = ends(values), ends(weights)[0]
        flat = Chords(jnp.zeros_like(left), jnp.zeros_like(left), left, right)
        chords = jax.tree.map(lambda own, other: jnp.where(is_cell, own, other), chords, flat)
        cells = Cells(left, right, chords)
        cells = jax.tree.map(lambda part: jnp.where(weight > 0, weight * part, 0), cells)
        return cells, (exact > -jnp.inf) | (weights == 0)

    def is_too_coarse(self, widths: Array, cells: Cells, is_rough: Array) -> Array:
        """Whether each cell lies at the bottom of the loss, and is too wide to show its shape.

        `is_rough` says that the whole search is still far from the optimum.
        """
        is_low = _BOTTOM * cells.dip > jnp.minimum(cells.left, cells.right)
        return is_low & (2 * widths > self.map_entries(lambda v: ends(v)[0]).convex_radius)

    def least_within(self, y: Array, low: Array, high: Array) -> Array:
        """For each entry, a value that its loss is never below between the bounds."""
        return jnp.full_like(y, self.least)

    def jump_within(self, y: Array, low: Array, high: Array) -> Array | None:
        """For each entry, the cheaper side of a jump in this range, or NaN. None if it has none."""
        return None

    def for_search(self, y: Array, weights: Array, given: Bounds, data: Bounds) -> "SearchRange":
        """Where to search, given the bounds and the range of `y` within them."""
        return SearchRange(self, data, jnp.array(True))

    def within(self, x: Array, y: Array, low: Array, high: Array) -> Array:
        """The loss between the bounds, up to a constant for each target.

        A target far outside the bounds has a huge loss, whose rounding would hide its slope.
        Dropping the constant keeps that slope.
        """
        return self.value(x, y)

    @property
    def linear_beyond(self) -> ArrayLike | None:
        """If the loss is quadratic up to some residual and linear beyond it, that residual."""
        return None

    @property
    def pieces(self) -> Pieces | None:
        """The derivative, if it is a piecewise linear function of the residual."""
        return None

    @property
    def curvature(self) -> ArrayLike:
        """The `max_curvature` that a user has promised, or else zero."""
        return 0.0

    @property
    def convex_radius(self) -> ArrayLike:
        """The residual up to which the loss is convex. Wider cells do not show its shape."""
        return jnp.inf

    def rejection_radius(self, dtype: DTypeLike) -> ArrayLike | None:
        """The residual from which the loss is constant to rounding, if there is one."""
        return None

    def may_reject(self) -> bool:
        """Whether the loss may level off, and so leave the value of an entry free."""
        return self.rejection_radius(jnp.float32) is not None

    def rejects(self, x: Array, y: Array) -> Array:
        """Whether moving further from the target would cost nothing."""
        radius = self.rejection_radius(y.dtype)
        return jnp.zeros(y.shape, bool) if radius is None else jnp.abs(x - y) >= radius

    def gain(self, x: Array, y: Array, step: Array) -> Array:
        """The most by which the loss could fall if the prediction moved by `step`."""
        return jnp.abs(self.derivative(x, y)) * step

    def miss(self, x: Array, y: Array, step: Array) -> Array:
        """The most by which the loss lies above its tangent, at a distance of `step`."""
        return step * jnp.abs(self.derivative(x + step, y) - self.derivative(x - step, y))

    def checked(
        self, y: Array | np.ndarray, weights: ArrayLike | None, args: tuple[ArrayLike, ...]
    ) -> "Loss":
        """The loss with its `loss_args`. Raises if concrete parameters or targets do not suit."""
        if args:
            raise ValueError(
                "loss_args are for a loss of your own. Give a built-in loss an array as its scale "
                "or level."
            )
        name, tiny = "the loss's parameter", jnp.finfo(y.dtype).tiny
        for parameter in jax.tree.leaves(self):
            rounded = checks.finite_array(name, parameter, y.dtype)
            if rounded.shape not in ((), y.shape):
                raise ValueError(
                    f"The loss's parameter must be a scalar or have the shape of y, {y.shape}, not "
                    f"{rounded.shape}."
                )
            checks.require(name, rounded, lambda v: v >= tiny, "positive in the precision of y")
        low, high = self.domain
        if self.domain != Loss.domain:
            demand = f"between {low:g} and {high:g} for the {self.recipe()[0]} loss"
            checks.require("y", y, lambda v: (v >= low) & (v <= high), demand)
        return self

    def sanitized(self, y: Array) -> tuple[Array, "Loss"]:
        """Whether traced parameters and targets are valid, and the loss in the precision of `y`.

        Parameters that are not valid are replaced by harmless ones, so that the solver still ends.
        """
        loss = jax.tree.map(lambda parameter: jnp.asarray(parameter, y.dtype), self)
        valid = jnp.all(loss.is_valid(y))
        if self.domain != Loss.domain:
            valid &= ((y >= self.domain[0]) & (y <= self.domain[1])).all()
        return valid, jax.tree.map(lambda parameter: jnp.where(valid, parameter, 0.5), loss)

    def is_valid(self, y: Array) -> Array | bool:
        return True

    def normalized(self, y: Array, low: Array, high: Array) -> tuple["Loss", Array, Array]:
        """The loss in units in which it neither overflows nor underflows, and two powers of two.

        The first multiplies the targets and predictions. The second has multiplied the loss itself.
        """
        return self, jnp.ones((), y.dtype), jnp.ones((), y.dtype)

    def recipe(self) -> tuple[str, dict[str, Any]]:
        """The name of its public builder, which is the class's in snake case, and the arguments."""
        kind = type(self).__name__.lower()
        name = next((name for name in BUILDERS if name.replace("_", "") == kind), None)
        if name is None:
            raise TypeError(f"{type(self).__name__} has no `@named` builder of the same name.")
        return name, dict(vars(self))
