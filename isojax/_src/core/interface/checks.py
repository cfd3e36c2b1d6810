"""Checks of the public functions' arguments.

Shapes and options are always checked. Values are checked here when they are concrete; under a
trace the solvers fill their answer with NaN instead.
"""

import operator
from collections.abc import Callable, Collection
from types import UnionType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from isojax._src.core.interface.notices import check_digits
from isojax._src.core.numerics.aliases import NumpyOrJax, PyTree
from isojax._src.core.numerics.floats import all_finite
from isojax._src.core.numerics.transforms import is_traced, library_for
from isojax._src.core.orders.order import Graph, Order
from isojax._src.core.tables import host_columns

_Array = TypeVar("_Array", bound=NumpyOrJax)
# The two ends, as arrays of NumPy or of JAX. Which library they come from shows only at run time.
Bounds = tuple[Any, Any]


def real_array(name: str, value: Any, dtype: DTypeLike | None = None) -> Any:
    """`value` as floats of `dtype`, or else of its own precision. Concrete values stay concrete."""
    if not isinstance(value, jax.Array):
        host_columns.refuse_masked(name, value)
        try:
            value = np.asarray(host_columns.convertible(value))
            value = host_columns.as_nan(value).astype(float) if value.dtype == object else value
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    if not (floating or value.dtype.kind in "biu"):
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}.")
    if dtype is None:
        dtype = value.dtype if floating and value.dtype.itemsize <= 8 else float
        check_digits(name, value, jax.dtypes.canonicalize_dtype(dtype))
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if value.dtype == dtype:
        return value
    with np.errstate(over="ignore"):
        return (value if is_traced(value) else np.asarray(value)).astype(dtype)


def working_dtype(array: NumpyOrJax) -> np.dtype:
    """The precision in which to compute: half precision is widened."""
    return np.dtype(np.float64 if array.dtype == np.float64 else np.float32)


def require(
    name: str, value: object, holds: Callable[[np.ndarray], np.ndarray | np.bool_], demand: str
) -> None:
    """Raises if `value` is concrete and an entry of it fails `holds`."""
    if is_traced(value):
        return
    value = np.asarray(value)
    good = holds(value)
    if not good.all():
        index = np.unravel_index(np.argmin(good), value.shape)
        entry = f"{name}[{', '.join(map(str, index))}]" if index else "it"
        raise ValueError(
            f"{name} must be {demand}, but {entry} is {value[index]} in {value.dtype}."
        )


def finite_array(name: str, value: object, dtype: DTypeLike | None = None) -> Any:
    """`real_array`, which also refuses a concrete NaN or infinity."""
    array = real_array(name, value, dtype)
    require(name, array, np.isfinite, "finite")
    return array


def scalar(name: str, value: object, dtype: DTypeLike | None = None) -> Any:
    """`real_array` for an argument that must be one number."""
    array = real_array(name, value, dtype)
    if array.shape:
        raise ValueError(f"{name} must be a scalar, not an array of shape {array.shape}.")
    return array


def non_negative(name: str, value: object, dtype: DTypeLike | None = None) -> Any:
    value = scalar(name, value, dtype)
    require(name, value, lambda v: np.isfinite(v) & (v >= 0), "finite and non-negative")
    return value


def parameters(name: str, value: object, limit: float = np.inf) -> Any:
    """Positive numbers below `limit`: a scalar, or an array.

    Concrete ones become float64, so that they keep their digits whatever JAX's precision.
    """
    checked = real_array(name, value, None if isinstance(value, jax.Array) else float)
    if is_traced(checked):
        return checked
    numbers = np.array(value, float)
    demand = "positive and finite" if limit == np.inf else f"strictly between 0 and {limit:g}"
    require(name, numbers, lambda v: (v > 0) & (v < limit), demand)
    return numbers if numbers.ndim else float(numbers)


def parameter(name: str, value: object, limit: float = np.inf) -> Any:
    scalar(name, value)
    return parameters(name, value, limit)


def integer(name: str, value: Any, least: int) -> int:
    host_columns.refuse_masked(name, value)
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, static under jit, not {value!r}.") from None
    if number < least or isinstance(value, bool):
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return number


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be a bool, static under jit, not {value!r}.")
    return bool(value)


def arguments(name: str, value: object, example: str) -> tuple[PyTree, ...]:
    """The further arguments of a user's function."""
    return tuple(instance(name, value, tuple | list, f"be a tuple, such as ({example},)"))


def choice(name: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def instance(
    name: str, value: object, kind: type | UnionType | tuple[type, ...], demand: str
) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must {demand}, not a {type(value).__name__}.")
    return value


def order_type(order: object) -> Order:
    return instance("order", order, Order, "be one from isojax.orders")


def order_for(name: str, shape: tuple[int, ...], order: Order | None) -> Order:
    """The order for an array of this shape: the increasing chain by default."""
    if order is None:
        if len(shape) != 1:
            raise ValueError(
                f"{name} has shape {shape}, but the default order is a chain, for shape (n,). "
                "Pass orders.grid(shape) for a surface, or use jax.vmap for a batch."
            )
        return Order(shape, Graph("chain", shape[0]))
    if order_type(order).shape != shape:
        raise ValueError(f"{name} has shape {shape}, but order is for shape {order.shape}.")
    return order


def weights_for(y: NumpyOrJax, weights: Any) -> Any:
    """One weight for each entry of `y`, from an array or a scalar; None stays None."""
    if weights is None:
        return None
    weights = finite_array("weights", weights, working_dtype(y))
    if weights.shape not in ((), y.shape):
        raise ValueError(f"weights must have the shape of y, {y.shape}, not {weights.shape}.")
    require("weights", weights, lambda w: w >= 0, "non-negative")
    # XLA reads a subnormal number as zero.
    tiny = np.finfo(weights.dtype).tiny
    if y.size and not is_traced(weights) and np.asarray(weights).max() < tiny:
        raise ValueError(f"weights are all zero in {weights.dtype}. At least one must be positive.")
    return weights if weights.shape else library_for(weights).broadcast_to(weights, y.shape)


def masked(y: NumpyOrJax, weights: NumpyOrJax | None, fill: float = 0) -> Any:
    """`y` with `fill` for the entries that are not finite and have no weight."""
    if weights is None:
        return y
    xp = library_for(y, weights)
    if xp is np and np.isfinite(np.asarray(y)).all():
        return y
    is_masked = (xp.asarray(weights) == 0) & ~xp.isfinite(xp.asarray(y))
    return xp.where(is_masked, xp.full((), fill, y.dtype), y)


def unmasked(name: str, value: Any, weights: Any) -> Any:
    """`value` with NaN for its masked entries, which must have no weight."""
    if not isinstance(value, np.ma.MaskedArray) or weights is None:
        return value
    if not is_traced(weights := real_array("weights", weights)):
        host_columns.refuse_masked(name, value, np.asarray(weights) == 0)
    return host_columns.as_nan(value)


def observations(y: Any, weights: Any) -> tuple[Any, Any]:
    """Checks `y`, which must be finite wherever it has weight, and its weights.

    If both are concrete, the entries of `y` that are not finite come back as zeros.
    """
    y = real_array("y", unmasked("y", y, weights))
    weights = weights_for(y, weights)
    if is_traced(y, weights) or np.isfinite(np.asarray(y)).all():
        return y, weights
    y = masked(y, weights)
    require("y", y, np.isfinite, "finite")
    return y, weights


def per_entry(name: str, value: Any, y: Any, weights: Any) -> Any:
    """One value for each entry of `y`. Floats take its precision, and other types are kept.

    Where an entry has no weight, a float that is not finite is replaced by 1.
    """
    if np.ma.is_masked(value) and value.dtype.kind in "biu" and not is_traced(weights):
        unmasked(name, value, weights)
        value = value if weights is None else value.filled(1)
    array = real_array(name, value := unmasked(name, value, weights), y.dtype)
    given = library_for(array).asarray(value)
    if given.dtype.kind in "biu":
        array = given.astype(jax.dtypes.canonicalize_dtype(given.dtype))
    if array.shape not in ((), y.shape):
        raise ValueError(f"{name} must have the shape of y, {y.shape}, not {array.shape}.")
    array = library_for(array, weights).broadcast_to(array, y.shape)
    array = masked(array, weights, 1) if array.dtype == y.dtype else array
    require(name, array, lambda v: v == v, "a number wherever y has weight")
    return array


def bounds_pair(
    bounds: Any, dtype: DTypeLike, names: tuple[str, str] = ("bounds[0]", "bounds[1]")
) -> Bounds:
    """`(low, high)` as scalars, with an infinity for each missing bound."""
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be a pair (low, high), not {bounds!r}.") from None
    low = scalar(names[0], -np.inf if low is None else low, dtype)
    high = scalar(names[1], np.inf if high is None else high, dtype)
    require(names[0], low, lambda v: v < np.inf, "a number or None")
    require(names[1], high, lambda v: v > -np.inf, "a number or None")
    if not is_traced(low, high) and float(low) > float(high):
        raise ValueError(f"{' and '.join(names)} must have low <= high, not {low} > {high}.")
    return low, high


def sanitize(y: Array, weights: Array | None, bounds: Bounds) -> tuple[Array, Array, Any, Bounds]:
    """Whether traced input is valid, followed by `y`, the weights and the bounds.

    Input that is not valid is replaced by harmless values, so that the solver still ends.
    """
    low, high = bounds
    valid = all_finite(y) & (low <= high) & (low < jnp.inf) & (high > -jnp.inf)
    if weights is not None:
        greatest = jnp.where(weights >= 0, weights, jnp.inf).max()
        valid &= (greatest > 0) & (greatest < jnp.inf)
        weights = jnp.where(valid, weights, 1)
    low, high = jnp.where(valid, low, 0), jnp.where(valid, high, 0)
    return valid, jnp.where(valid, y, 0), weights, (low, high)


def spoiled(valid: Array, y: Array) -> Array:
    """Zeros to add to a result. If the input is bad they are NaN, and so is their derivative."""
    return jnp.where(valid, 0, jnp.nan).astype(y.dtype) * y


def rows_for(name: str, matrix: _Array, order: Order | None) -> tuple[_Array, Order]:
    """Checks an array with one row for each entry of the order."""
    if matrix.ndim < 2:
        raise ValueError(f"{name} must have one row for each variable, not shape {matrix.shape}.")
    return matrix, order_for(f"{name}, without its last axis,", matrix.shape[:-1], order)


def same_vectors(x: NumpyOrJax, y: NumpyOrJax) -> None:
    """Checks that a feature and its observations are vectors of one length."""
    if x.ndim != 1 or not x.size or x.shape != y.shape:
        raise ValueError(f"x and y must share a shape (n,), n >= 1, not {x.shape} and {y.shape}.")
