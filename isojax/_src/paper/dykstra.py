"""Dykstra's alternating projections onto S and T, and their acceleration: the paper's section 4.4.

To project a matrix M onto S ∩ T, a step projects the rows of M - D onto S, adds D again, and
projects the columns onto T. What that second projection removes is the next D, the dual variable.
This is a proximal gradient method on the dual, so Chambolle and Pock's momentum accelerates it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from isojax._src.core.interface import callables, checks
from isojax._src.core.numerics import closures
from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.callbacks import interruptible
from isojax._src.core.numerics.loops import scan
from isojax._src.core.orders.order import Order, graph_of, structure_of
from isojax._src.paper import cone

_Trace = Callable[[Float[Array, "*shape k-1"]], PyTree]


class DykstraState(NamedTuple):
    """The dual variable of the column constraints, its last value, and the momentum's age."""

    dual: Float[Array, "n k-1"]
    previous: Float[Array, "n k-1"]
    age: Float[Array, ""]


class DykstraResult(NamedTuple):
    """A matrix that is exactly in the cone, the state for a warm start, and the trace or None."""

    matrix: Float[Array, "*shape k-1"]
    state: DykstraState
    trace: PyTree


_Carry = tuple[DykstraState, Float[Array, "n k-1"]]


@functools.partial(jax.jit, static_argnames=("num_steps", "accelerated", "box"))
def _dykstra(
    matrix: Float[Array, "*shape k-1"],
    order: Order,
    start: DykstraState | None,
    trace: _Trace | None,
    num_steps: int,
    accelerated: bool,
    box: bool,
) -> DykstraResult:
    graph, target = graph_of(order), cone.rows_by_node(order, matrix)

    def feasible(in_t: Float[Array, "n k-1"]) -> Float[Array, "*shape k-1"]:
        """An iterate is only in T. Making its rows fall puts it in S too, and keeps it in T."""
        return cone.rows_by_entry(order, cone.falling(in_t) * target.validity, box)

    def step(carry: _Carry, _: None) -> tuple[_Carry, PyTree]:
        state, _last_iterate = carry
        dual = state.dual
        if accelerated:
            momentum = jnp.maximum(state.age - 1, 0) / (state.age + 2)
            dual = dual + momentum * (dual - state.previous)
        in_s, _labels = cone.project_rows(target.rows - dual)
        shifted = in_s + dual
        in_t = cone.project_columns(graph, shifted, target.counts)
        state = DykstraState(dual=shifted - in_t, previous=state.dual, age=state.age + 1)
        return (state, in_t), None if trace is None else trace(feasible(in_t))

    zeros = jnp.zeros_like(target.rows)
    if start is None:
        start = DykstraState(zeros, zeros, jnp.zeros((), zeros.dtype))
    (state, in_t), traced = scan(step, (start, zeros), length=num_steps)
    return DykstraResult(feasible(in_t), state, traced)


@interruptible
def dykstra(
    matrix: Float[ArrayLike, "*shape k-1"],
    order: Order | None = None,
    *,
    num_steps: int,
    accelerated: bool = True,
    box: bool = False,
    state: DykstraState | None = None,
    trace: _Trace | None = None,
) -> DykstraResult:
    """Approaches the projection onto S ∩ T by projecting rows and columns in turn.

    A step costs O(nk) on a chain. What is reported is lowered into the cone, and so is feasible.

    Args:
      matrix: The order's shape, then one more axis.
      order: By default, the increasing chain.
      num_steps: The number of steps. Static, like the next two.
      accelerated: Whether to use Chambolle and Pock's momentum, whose dual error is O(1 / t²).
      box: Whether to also confine the entries to [0, 1].
      state: An earlier result's state, to go on from it, or to warm-start a nearby matrix.
      trace: A function of the iterate, whose value is recorded after each step.

    >>> print(dykstra([[1.0, 5.0], [4.0, 0.0]], num_steps=50).matrix.round())
    [[2. 2.]
     [4. 2.]]
    """
    values, order = checks.rows_for("matrix", checks.finite_array("matrix", matrix), order)
    if not values.size:
        raise ValueError(f"matrix must not be empty, but has shape {values.shape}.")
    expected = structure_of(order).size, values.shape[-1]
    if state is not None and (not isinstance(state, DykstraState) or state.dual.shape != expected):
        raise ValueError("state must come from a call with the same order and shape of matrix.")
    iterate = jax.ShapeDtypeStruct(values.shape, checks.working_dtype(values))
    observe = None if trace is None else closures.trace(callables.checked("trace", trace), iterate)
    steps = checks.integer("num_steps", num_steps, 1)
    return _dykstra(values, order, state, observe, steps, bool(accelerated), bool(box))
