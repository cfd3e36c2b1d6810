"""The checked arguments of a regression, and the problem that they stand for."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.bounds import checked_bounds, split_bounds, tightened
from isojax._src.core.interface.notices import warn
from isojax._src.core.numerics.loops import LONG
from isojax._src.core.orders.order import (
    Graph,
    Order,
    arrange,
    for_penalty,
    graph_of,
    owner_of,
    structure_of,
)
from isojax._src.engine.losses.base import Loss, LossFunction
from isojax._src.engine.losses.custom import as_loss
from isojax._src.engine.penalties.base import NoPenalty, Penalty
from isojax._src.engine.penalties.convex import Hinge, QuadraticPenalty
from isojax._src.engine.regression.problem import Problem


class Arguments(NamedTuple):
    """What a public function was given, once it is checked."""

    y: Any
    order: Order
    loss: Loss
    weights: Any
    bounds: checks.Bounds
    penalty: Penalty

    @property
    def graph(self) -> Graph:
        return structure_of(self.order)

    def masked_y(self) -> Any:
        """`y` in the working precision, with harmless values for the entries of no weight."""
        y = checks.masked(self.y.astype(checks.working_dtype(self.y)), self.weights)
        if self.weights is None or self.loss.domain == Loss.domain:
            return y
        return checks.library_for(y).where(self.weights == 0, self.loss.domain[0], y)

    @property
    def data(self) -> tuple[Array, ...]:
        """The targets, and all else that the loss has for each entry."""
        return self.y, *self.loss.per_entry

    def with_data(
        self, data: tuple[Any, ...], order: Order, weights: ArrayLike | None
    ) -> "Arguments":
        """The arguments for the padded data of a size class."""
        loss = self.loss.with_per_entry(data[1:])
        penalty = self.penalty.padded(structure_of(order).num_edges)
        return self._replace(y=data[0], order=order, loss=loss, weights=weights, penalty=penalty)

    def build(self) -> tuple[Problem, Array]:
        """The problem, and whether its traced values are valid."""
        (low, high), own = split_bounds(self.order, self.bounds)
        least, greatest = self.loss.domain
        bounds = jnp.where(low < least, least, low), jnp.where(high > greatest, greatest, high)
        valid, y, weights, (low, high) = checks.sanitize(self.masked_y(), self.weights, bounds)
        if weights is None:
            # Weights that XLA knows to be constant make for less code. But it takes seconds to fold
            # a long sum of them, so long ones are hidden from it.
            ones = jnp.ones_like(y)
            weights = ones if y.size < LONG else jax.lax.optimization_barrier(ones)
        loss_suits, loss = self.loss.sanitized(y)
        loss = loss.map_entries(functools.partial(arrange, self.order))
        penalty_suits, penalty = self.penalty.sanitized(y.dtype)
        graph = graph_of(self.order)
        y, weights = arrange(self.order, y), arrange(self.order, weights)
        limits = low, high, own, None if own is None else tightened(graph, own)
        problem = Problem(graph, owner_of(self.order), y, weights, loss, penalty, *limits)
        return problem, valid & loss_suits & penalty_suits


def _one_penalty(
    penalty: Penalty | None, smoothness: ArrayLike, dtype: DTypeLike
) -> tuple[str, Penalty]:
    """The penalty that the two arguments stand for, and the name of the one that gave it."""
    weight = checks.non_negative("smoothness", smoothness, dtype)
    is_smoothed = checks.is_traced(weight) or float(weight) > 0
    if penalty is None:
        return "smoothness", QuadraticPenalty(weight) if is_smoothed else NoPenalty()
    if not isinstance(penalty, Penalty):
        raise ValueError(
            f"penalty must come from isojax.penalties, as penalties.absolute(1.0) does, not be "
            f"{penalty!r}. Wrap a function of your own in penalties.custom."
        )
    if is_smoothed:
        raise ValueError(
            "Give penalty or smoothness, not both: smoothness=s is penalty=penalties.quadratic(s)."
        )
    return "penalty", penalty


def _checked_edges(
    order: Order, penalty: Penalty | None, smoothness: ArrayLike, ordered: bool, dtype: DTypeLike
) -> tuple[Order, Penalty]:
    """The order and the penalty, in the form that the solvers take."""
    ordered = checks.flag("ordered", ordered)
    name, penalty = _one_penalty(penalty, smoothness, dtype)
    graph, penalty = structure_of(order, as_given=True), penalty.checked(order, dtype)
    if not graph.binds and not penalty.is_present:
        return order, penalty
    ordered = ordered and graph.binds
    if not graph.num_edges:
        if penalty.is_present and graph.size > 1:
            warn(f"{name} has no effect, as it acts along the order's edges and there are none.")
        return order, NoPenalty()
    if ordered and penalty.stands_for_order:
        warn("penalty has no effect, as a hinge is zero where the order holds. Pass ordered=False.")
        return order, NoPenalty()
    if not penalty.is_present:
        if ordered:
            return order, penalty
        # The solvers take edges that bind nothing only as the carriers of a penalty.
        penalty = Hinge(np.zeros(graph.num_edges, dtype))
    return for_penalty(order, binds=ordered), penalty


def checked_arguments(
    y: ArrayLike,
    order: Order | None,
    loss: LossFunction,
    weights: ArrayLike | None,
    bounds: object,
    *,
    smoothness: ArrayLike = 0.0,
    penalty: Penalty | None = None,
    ordered: bool = True,
    loss_args: tuple[ArrayLike, ...] = (),
) -> Arguments:
    values, weights = checks.observations(y, weights)
    dtype, order = checks.working_dtype(values), checks.order_for("y", values.shape, order)
    order, penalty = _checked_edges(order, penalty, smoothness, ordered, dtype)
    bounds = checked_bounds(bounds, dtype, order)
    arguments = Arguments(values, order, as_loss(loss), weights, bounds, penalty)
    loss_args = checks.arguments("loss_args", loss_args, "sigma")
    loss = arguments.loss.checked(arguments.masked_y(), weights, loss_args)
    arguments = arguments._replace(loss=loss)
    (least, greatest), demand = arguments.loss.domain, "within the loss's domain"
    checks.require("bounds[0]", bounds[0], lambda v: v <= greatest, demand)
    checks.require("bounds[1]", bounds[1], lambda v: v >= least, demand)
    return arguments
