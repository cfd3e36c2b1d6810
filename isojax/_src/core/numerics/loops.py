"""Loops in the shapes that XLA runs fast on a CPU, and hints on how to compile them.

Under `shard_map`, JAX demands that a loop's first carry already varies across the devices if a
later one does. The loops here mark it so, which lets a solver start from constants.
"""

import contextlib
import contextvars
import enum
import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.platforms import by_platform
from isojax._src.core.numerics.transforms import is_traced, unsharded, varying_like

_T = TypeVar("_T")
_Step = Callable[..., PyTree]
# From this many entries on, an array repays the compilation of a method that is faster but takes
# more code.
LONG = 2**12
# XLA thinks of threads for a kernel whose arrays take 256 KiB. A function's kernels cannot come to
# that size if its arguments take less than a quarter of it.
_LARGE_BYTES = 2**16


class _Scope(enum.Enum):
    """Where the code that is being traced stands, in relation to a `fused` function."""

    OUTSIDE = enum.auto()
    IN_SMALL_FUNCTION = enum.auto()
    IN_LARGE_FUNCTION = enum.auto()
    IN_LOOP_OF_LARGE_FUNCTION = enum.auto()


_SCOPE = contextvars.ContextVar("scope", default=_Scope.OUTSIDE)


@contextlib.contextmanager
def _at(scope: _Scope) -> Iterator[None]:
    token = _SCOPE.set(scope)
    try:
        yield
    finally:
        _SCOPE.reset(token)


def _is_in_large_function() -> bool:
    return _SCOPE.get() in (_Scope.IN_LARGE_FUNCTION, _Scope.IN_LOOP_OF_LARGE_FUNCTION)


def _native(function: Callable[..., _T]) -> Callable[..., _T]:
    """The function as a call that XLA keeps, and is asked to compile into one native function."""

    @jax.jit
    def inside(*args: PyTree) -> _T:
        # Without these marks, the calls within the function would inherit the marks of its call.
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            return function(*args)

    def call(*args: PyTree) -> _T:
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return inside(*args)

    return call


def fused(function: Callable[..., _T], *, in_place: int | None = None) -> Callable[..., _T]:
    """Asks XLA to compile a nest of scalar loops into one native function.

    Without the hint the CPU runtime dispatches each operation of a large loop body apart, at tens
    of times the cost. Results do not depend on it. The function may hold only loops, indexing and
    arithmetic: no sort, scatter, callback or code of the user's.

    XLA may decline a function on large arrays, in order to use threads. So the loops of such a
    function are marked one by one as well: see `_native_loop`. A fused function that another one
    calls becomes part of its caller, and has its loops marked as outermost ones.

    Args:
      function: The loops.
      in_place: The position of a large argument that is updated and returned, without a copy.
        The function must read or return every leaf of it.
    """

    def with_witness(scope: _Scope, *args: PyTree) -> tuple[_T, Array]:
        # XLA aborts if a fused function has an unused parameter. So the first entry of every
        # argument goes into an extra result, which is then thrown away.
        read = jax.tree.leaves([arg for i, arg in enumerate(args) if i != in_place])
        witness = functools.reduce(jnp.logical_xor, [a.ravel()[0].astype(bool) for a in read])
        with _at(scope):
            return function(*args), witness

    def compiled_for(scope: _Scope) -> Callable[..., _T]:
        native = _native(functools.partial(with_witness, scope))

        def run(*args: PyTree) -> _T:
            # The barrier stops XLA from folding a constant argument into the function, which would
            # leave its parameter unused.
            hidden = lax.optimization_barrier(unsharded(args))
            return unsharded(lax.optimization_barrier(native(*hidden))[0])

        return run

    on_small = compiled_for(_Scope.IN_SMALL_FUNCTION)
    on_large = jax.custom_jvp(compiled_for(_Scope.IN_LARGE_FUNCTION))
    # A `_native_scan` has no reverse mode, so derivatives go through the loops of `lax`.
    on_large.defjvp(functools.partial(jax.jvp, on_small))

    @functools.wraps(function)
    def call(*args: PyTree) -> _T:
        if _is_in_large_function():
            with _at(_Scope.IN_LARGE_FUNCTION):
                return function(*args)
        sizes = [jnp.size(leaf) * jnp.result_type(leaf).itemsize for leaf in jax.tree.leaves(args)]
        if _SCOPE.get() is _Scope.IN_SMALL_FUNCTION or 0 in sizes:
            return function(*args)
        return on_small(*args) if sum(sizes) < _LARGE_BYTES else on_large(*args)

    return call


def materialized(values: _T) -> _T:
    """Stops XLA from fusing the computation of `values` into each of their readers.

    It would otherwise repeat the work for every shifted slice, and in scalar code.
    """
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lax.optimization_barrier)(values)


def get(array: Array, index: ArrayLike) -> Array:
    """`array[index]`, with the index clamped where NumPy would wrap it around."""
    return lax.squeeze(get_tile(array, index, 1), [0])


def put(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`array` with one entry replaced.

    XLA updates a loop's array in place only if every read of the old array feeds this write and
    nothing else. Otherwise it copies the array at each step, and the loop turns quadratic. So a
    body that needs the value twice writes it first and reads it back, or has it carried in.
    """
    return put_tile(array, index, lax.expand_dims(jnp.asarray(value, array.dtype), [0]))


def get_tile(array: Array, start: ArrayLike, length: int) -> Array:
    """`array[start : start + length]`, which must lie within the array."""
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


def put_tile(array: Array, start: ArrayLike, values: Array) -> Array:
    """`array` with consecutive entries replaced, which must lie within it. See `put`."""
    return lax.dynamic_update_slice_in_dim(array, values, start, 0, allow_negative_indices=False)


def get_column(array: Array, index: ArrayLike) -> Array:
    """`array[..., index]`, with the index clamped."""
    axis = array.ndim - 1
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put_at(array: Array, corner: tuple[ArrayLike, ...], values: Array) -> Array:
    """`array` with a block replaced, whose first entry is at `corner`.

    If `values` has fewer axes than `array`, the block has a length of 1 along the leading axes.
    """
    values = lax.expand_dims(values, range(array.ndim - values.ndim))
    starts = tuple(map(as_int, corner))
    return lax.dynamic_update_slice(array, values, starts, allow_negative_indices=False)


def indices(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def as_int(flag: ArrayLike) -> Array:
    return jnp.asarray(flag, jnp.int32)


def _settled(step: _Step, carry: _T, call: Callable[[_Step, _T], _T]) -> tuple[_Step, _T]:
    """The step, and the carry marked as varying across a `shard_map` wherever the step makes it so.

    `call(step, carry)` must give the carry after one step.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return step, carry
    # The cache of `jit` keeps nested loops from being traced again and again.
    step = jax.jit(step, inline=True)
    while True:
        widened = jax.tree.map(varying_like, carry, call(step, carry))
        if jax.tree.map(jax.typeof, widened) == jax.tree.map(jax.typeof, carry):
            return step, carry
        carry = widened


def _nested(step: Callable[..., _T]) -> Callable[..., _T]:
    """The step of a loop in a large function, within which no loop is an outermost one."""
    return _at(_Scope.IN_LOOP_OF_LARGE_FUNCTION)(step)


def _native_step(step: Callable[[_T], _T]) -> Callable[[_T], _T]:
    """A loop's step as one native function."""

    # The call returns the leaves in reverse. If a body is just a call that maps each leaf to its
    # own position, XLA takes the whole carry for a constant, and moves the call out of the loop.
    @_native
    def reversed_leaves(carry: _T) -> list[Array]:
        return jax.tree.leaves(step(carry))[::-1]

    return lambda carry: jax.tree.unflatten(jax.tree.structure(carry), reversed_leaves(carry)[::-1])


def _native_loop(proceed: Callable[[_T], ArrayLike], step: Callable[[_T], _T], carry: _T) -> _T:
    """A loop that stays one native function however large its arrays are.

    XLA declines a function if a loop's body in it has two independent operations on large arrays,
    even ones that touch a single entry. It does not look into a call that it has already accepted,
    so each step is such a call.

    XLA also declines a function that fills or copies a large array. So an outermost loop is a call
    of its own. As XLA copies a first carry right beside the loop that takes it, the call stands in
    a second loop, which receives those copies and ends after one step.
    """
    loop = functools.partial(lax.while_loop, proceed, _native_step(step))
    if _SCOPE.get() is _Scope.IN_LOOP_OF_LARGE_FUNCTION:
        return loop(carry)
    return lax.while_loop(proceed, _native_step(loop), carry)


def while_loop(proceed: Callable[[_T], ArrayLike], step: Callable[[_T], _T], carry: _T) -> _T:
    """`lax.while_loop`, whose first carry may be a constant under `shard_map`."""
    if _is_in_large_function():
        return _native_loop(proceed, *_settled(_nested(step), carry, operator.call))
    return lax.while_loop(proceed, *_settled(step, carry, operator.call))


def only_if(condition: Array, step: Callable[[_T], _T], carry: _T) -> _T:
    """`step(carry) if condition else carry`.

    A concrete condition is decided in Python, so a step that is not taken is not compiled either.
    """
    if not is_traced(condition):
        return step(carry) if condition else carry
    step, carry = _settled(step, carry, operator.call)
    return lax.cond(condition, step, lambda same: same, carry)


class _Counted(NamedTuple):
    counter: Array
    carry: PyTree


def _native_scan(
    step: Callable[[_T, PyTree], PyTree],
    carry: _T,
    rows: PyTree,
    length: int,
    reverse: bool,
    unroll: int,
) -> tuple[_T, PyTree]:
    """A scan as a `_native_loop`. `lax.scan` would read rows and write results outside the step."""
    # The cache of `jit` lets the step be traced just once.
    step = jax.jit(_nested(step), inline=True)
    row = jax.tree.map(lambda array: get(array, 0), rows)
    result = jax.eval_shape(step, carry, row)[1]
    results = jax.tree.map(lambda one: jnp.zeros((length, *one.shape), one.dtype), result)

    def advance(count: int, state: _Counted) -> _Counted:
        carry, results = state.carry
        start = length - count - state.counter if reverse else state.counter
        tile = jax.tree.map(lambda array: get_tile(array, start, count), rows)
        found = [None] * count
        for offset in sorted(range(count), reverse=reverse):
            carry, found[offset] = step(carry, jax.tree.map(operator.itemgetter(offset), tile))
        stacked = jax.tree.map(lambda *values: jnp.stack(values), *found)
        results = jax.tree.map(lambda array, new: put_tile(array, start, new), results, stacked)
        return _Counted(state.counter + count, (carry, results))

    state, rest = _Counted(as_int(0), (carry, results)), length % unroll
    if length >= unroll:
        whole_tile = functools.partial(advance, unroll)
        state = while_loop(lambda state: state.counter < length - rest, whole_tile, state)
    return advance(rest, state).carry if rest else state.carry


def scan(
    step: Callable[[_T, PyTree], PyTree],
    carry: _T,
    rows: PyTree = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[_T, PyTree]:
    """`lax.scan`, whose first carry may be a constant under `shard_map`."""

    def first_step(step: _Step, carry: _T) -> _T:
        return step(carry, jax.tree.map(lambda row: row[0], rows))[0]

    if _is_in_large_function():
        length = len(jax.tree.leaves(rows)[0]) if length is None else length
        return _native_scan(step, carry, rows, length, reverse, unroll)
    step, carry = _settled(step, carry, first_step)
    return lax.scan(step, carry, rows, length=length, reverse=reverse, unroll=unroll)


def for_loop(start: ArrayLike, stop: ArrayLike, step: Callable[[Array, _T], _T], carry: _T) -> _T:
    """`lax.fori_loop` with a 32-bit counter. It is a scan if both ends are static."""

    def advance(state: _Counted) -> _Counted:
        return _Counted(state.counter + 1, step(state.counter, state.carry))

    first = _Counted(varying_like(as_int(start), as_int(stop)), carry)
    if isinstance(start, int) and isinstance(stop, int):
        return scan(lambda state, _: (advance(state), None), first, length=stop - start)[0].carry
    return while_loop(lambda state: state.counter < stop, advance, first).carry


_CUMULATIVE: dict[object, Callable[..., Array]] = {
    jnp.add: lax.cumsum,
    jnp.minimum: lax.cummin,
    jnp.maximum: lax.cummax,
}


def running(combine: Callable[..., Array], values: Array, reverse: bool = False) -> Array:
    """A cumulative sum, minimum or maximum along the first axis.

    On a CPU, a scan is several times faster than `lax.cumsum`.
    """

    def step(so_far: Array, new: Array) -> tuple[Array, Array]:
        return (combine(so_far, new),) * 2

    def run(values: Array) -> Array:
        start = values[-1 if reverse else 0]
        start = jnp.zeros_like(start) if combine is jnp.add else start
        return scan(step, start, values, reverse=reverse)[1]

    def at_once(values: Array) -> Array:
        return _CUMULATIVE[combine](values, reverse=reverse)

    return by_platform(fused(run), at_once, values)


def fold(combine: Callable[..., Array], counts: Array) -> Array:
    """The sum or maximum of non-negative integers, by a scalar loop.

    Inside a `fused` function this compiles far faster than XLA's own reduction.
    """
    zero = jnp.zeros((), counts.dtype)
    return scan(lambda so_far, count: (combine(so_far, count), None), zero, counts)[0]


def fill(arrays: _T, values: PyTree, start: Array, stop: Array, tile: int) -> _T:
    """The arrays with `values` written from `start` to just before `stop`.

    It writes `tile` entries at a time while that many are left, and then one at a time.
    """

    def write(width: int, state: _Counted) -> _Counted:
        def one(array: Array, value: ArrayLike) -> Array:
            block = jnp.full((width, *array.shape[1:]), value, array.dtype)
            return put_tile(array, state.counter, block)

        return _Counted(state.counter + width, jax.tree.map(one, state.carry, values))

    tile, state = min(tile, len(jax.tree.leaves(arrays)[0])), _Counted(as_int(start), arrays)
    state = while_loop(lambda s: s.counter + tile <= stop, functools.partial(write, tile), state)
    return while_loop(lambda s: s.counter < stop, functools.partial(write, 1), state).carry


def cleared(arrays: _T, stop: Array, start: ArrayLike = 0) -> _T:
    """The arrays with zeros over a range, in a time that does not depend on their whole length."""

    def clear(arrays: _T, start: Array, stop: Array) -> _T:
        # A tile is several vectors, so that XLA's cost for each step of a loop is small beside it.
        return fill(arrays, jax.tree.map(lambda _: 0, arrays), start, stop, 64)

    return fused(clear, in_place=0)(arrays, as_int(start), stop)
