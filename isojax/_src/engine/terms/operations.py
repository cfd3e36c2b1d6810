"""What is known of JAX's operations. One that is not listed here means that nothing is known."""

from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

# The operations that only call a program, and the parameter that holds it.
CALLS = {
    **dict.fromkeys(("jit", "pjit", "checkpoint", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}
# Each result of these is the operand in the same position.
IDENTITIES = {"copy", "device_put", "name", "optimization_barrier", "pvary", "sharding_constraint"}

# These only move data. The indexing ones list the operands that hold data, and not indices.
_REARRANGING = {
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "tile", "transpose", "unstack"),
}
_INDEXING = {
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
}

# Each element of the result reads only the same element of each operand, if their ranks agree.
ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "logistic", "nextafter"),
    *("exp", "exp2", "expm1", "log", "log2", "log1p", "erf", "erfc", "erf_inv"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("lgamma", "digamma", "polygamma", "igamma", "igammac", "bessel_i0e", "bessel_i1e"),
    *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "and", "or", "xor", "not", "select_n"),
    *("floor", "ceil", "round", "convert_element_type", "reduce_precision", "stop_gradient"),
    *("bitcast_convert_type", "shift_left", "shift_right_arithmetic", "shift_right_logical"),
}
# Each element of the result reads the operand along the `axes`.
REDUCTIONS = {
    *("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
    *("argmax", "argmin"),
}

# These are affine in all their floating operands together; and the products, in any one of them.
_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "scatter-add", "select_n"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def data_operands(equation: JaxprEqn) -> tuple[int, ...] | None:
    """The positions of the operands that an operation moves, or None if it does more than move."""
    if equation.primitive.name in _REARRANGING:
        return tuple(range(len(equation.invars)))
    return _INDEXING.get(equation.primitive.name)


def _dtype(variable: Any) -> jnp.dtype:
    return variable.aval.dtype


def is_affine(equation: JaxprEqn, varying: list[int]) -> bool:
    """Whether an operation is affine in the operands at these positions, with real values."""
    name, operands = equation.primitive.name, [equation.invars[index] for index in varying]
    if name in _PRODUCTS:
        is_listed = len(varying) == 1
    elif name == "div":
        is_listed = varying == [0]
    elif name == "convert_element_type":
        # A conversion to a narrower float rounds by more than the lower bound allows for.
        is_listed = _dtype(equation.outvars[0]).itemsize >= _dtype(operands[0]).itemsize
    else:
        is_listed = name in _SUMS or data_operands(equation) is not None
    return is_listed and all(
        jnp.issubdtype(_dtype(each), jnp.floating) for each in [*operands, *equation.outvars]
    )
