"""Calls from a compiled program to the host: for NumPy code, and to show progress."""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback
from numpy.typing import ArrayLike
from tqdm import tqdm

from isojax._src.core.numerics.aliases import NumpyOrJax, PyTree
from isojax._src.core.numerics.transforms import varying_like

_P = ParamSpec("_P")
_T = TypeVar("_T")


def interruptible(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Restores a `KeyboardInterrupt` in a callback, which XLA wraps in an error of its own."""

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return function(*args, **kwargs)
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            if "callback" in str(error) and "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise

    return call


def _in_place(function: Callable[..., object], like: jax.ShapeDtypeStruct, *args: Array) -> Array:
    """The callback for a CPU, in which NumPy reads and writes XLA's own buffers.

    `jax.pure_callback` would copy a large argument on XLA's threads, and wait for ever if none of
    them were free.
    """

    def call(context: object, result: ArrayLike, *buffers: ArrayLike) -> None:
        np.asarray(result)[...] = function(*map(np.asarray, buffers))

    return buffer_callback(call, like, vmap_method="sequential")(*args)


def by_copy(
    function: Callable[..., Sequence[ArrayLike]],
    likes: Sequence[jax.ShapeDtypeStruct],
    *args: Array,
) -> list[Array]:
    """The callback for an accelerator, whose buffers NumPy cannot read.

    Numbers of 64 bits travel as two words, because the callback's thread does not see a local
    `jax.enable_x64` and would round float64 arguments and refuse a float64 result.
    """

    def to_words(array: Array) -> Array:
        return lax.bitcast_convert_type(array, jnp.int32) if array.dtype.itemsize == 8 else array

    def from_words(words: ArrayLike, dtype: np.dtype) -> np.ndarray:
        array = np.asarray(words, order="C")
        return array.view(dtype)[..., 0] if dtype.itemsize == 8 else array

    dtypes = [array.dtype for array in args]
    shapes = [jax.eval_shape(to_words, jax.ShapeDtypeStruct(a.shape, a.dtype)) for a in likes]

    def call(*received: ArrayLike) -> list[np.ndarray]:
        answers = function(*map(from_words, received, dtypes))
        return [
            np.array(answer, like.dtype, order="C", ndmin=1).view(shape.dtype).reshape(shape.shape)
            for answer, like, shape in zip(answers, likes, shapes, strict=True)
        ]

    answers = jax.pure_callback(call, shapes, *map(to_words, args), vmap_method="sequential")
    return [
        lax.bitcast_convert_type(a, like.dtype) if a.dtype != like.dtype else a
        for a, like in zip(answers, likes, strict=True)
    ]


# Under `jit`, two traces of one function share their callback, and so compare as equal.
@functools.partial(jax.jit, static_argnums=0, inline=True)
def on_host(function: Callable[..., object], like: Array, *trees: PyTree) -> Array:
    """Calls a NumPy function on pytrees of arrays. Its result has the shape and type of `like`.

    The function must call no JAX, and neither change nor keep its arguments.
    """
    args, structure = jax.tree.flatten(trees)

    @np.errstate(all="ignore")
    def quiet(*arrays: np.ndarray) -> object:
        return function(*jax.tree.unflatten(structure, arrays))

    shape = jax.ShapeDtypeStruct(like.shape, like.dtype)
    answer = lax.platform_dependent(
        *args,
        cpu=functools.partial(_in_place, quiet, shape),
        default=lambda *args: by_copy(lambda *arrays: [quiet(*arrays)], [shape], *args)[0],
    )
    marks = (jnp.zeros_like(array, like.dtype, shape=()) for array in args)
    return functools.reduce(varying_like, marks, answer)


def uninitialized(size: int, like: Array) -> Array:
    """A vector of the type of `like`, whose entries must be written before they are read.

    XLA can only allocate memory by filling it, and filling a buffer that is sized for the worst
    case would dominate a small fit. A callback that writes nothing leaves its result untouched.
    """
    shape = jax.ShapeDtypeStruct((size,), like.dtype)
    untouched = buffer_callback(lambda *_: None, shape, vmap_method="sequential")
    vector = lax.platform_dependent(
        like, cpu=untouched, default=lambda _: jnp.zeros(size, like.dtype)
    )
    return varying_like(vector, jnp.zeros_like(like, shape=()))


_BARS: dict[str, tqdm] = {}


def _update(unit: str, steps: NumpyOrJax, gap: NumpyOrJax, is_last: NumpyOrJax) -> None:
    if unit not in _BARS or int(steps) <= _BARS[unit].n:
        _BARS[unit] = tqdm(desc="isojax", unit=f" {unit}s")
    bar = _BARS[unit]
    bar.set_postfix_str(f"relative gap {float(gap):.1e}", refresh=False)
    bar.update(int(steps) - bar.n)
    if bool(is_last):
        _BARS.pop(unit, bar).close()


def show_progress(unit: str, steps: Array, value: Array, bound: Array, is_last: Array) -> None:
    """Shows the steps taken, and the relative gap."""
    gap = jnp.where(value == bound, 0, (value - bound) / jnp.abs(value))
    jax.debug.callback(functools.partial(_update, unit), steps, gap, is_last)
