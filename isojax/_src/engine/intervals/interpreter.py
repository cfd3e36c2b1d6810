"""Runs a function's own operations on enclosures, in place of numbers."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Literal, Var
from jax.typing import ArrayLike

from isojax._src.core.numerics.closures import equations
from isojax._src.core.numerics.sameness import description_of
from isojax._src.engine.intervals import arithmetic
from isojax._src.engine.intervals.arithmetic import (
    Enclosure,
    Interval,
    IntervalRule,
    choose,
    outwards,
    point,
)
from isojax._src.engine.intervals.rules import FUNCTIONS, PRIMITIVES

# The operations that only call a jaxpr, and the parameter that holds it. A custom derivative rule
# says nothing of the true slope, and is ignored.
_CALLS = {
    **dict.fromkeys(("jit", "pjit", "checkpoint", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}


# What the interpreter holds for a variable. It is a plain array if the prediction does not affect
# it.
_Value = Enclosure | Array


class NoRule(Exception):
    """The function applies an operation that has no rule, whose name is the message."""


class Enclosed(NamedTuple):
    """A function's enclosure; and whether a step within it switches, or None if it has no step."""

    enclosure: Enclosure
    switches: Array | None


class _Step(NamedTuple):
    """Whether each entry of a step switches, and its operand, less the second one if it has two."""

    switches: Array
    operand: Array


def _known_function(equation: Any) -> IntervalRule | None:
    """The rule for a call that consists of the very operations of one of the `FUNCTIONS`."""
    types = [variable.aval for variable in equation.invars]
    are_alike = len({(each.shape, each.dtype) for each in types}) == 1
    if not are_alike or not jnp.issubdtype(types[0].dtype, jnp.floating):
        return None
    called = description_of(equation.params["call_jaxpr"], False)
    for function, (arity, rule) in FUNCTIONS.items():
        if arity == len(types):
            steps = equations(jax.make_jaxpr(function)(*types).jaxpr)
            own = next((each for each in steps if each.primitive is equation.primitive), None)
            if own and description_of(own.params["call_jaxpr"], False) == called:
                return rule
    return None


def _rule_for(equation: Any) -> IntervalRule:
    name, given, result = equation.primitive.name, equation.invars[0].aval, equation.outvars[0].aval
    if name not in PRIMITIVES:
        raise NoRule(name)
    kinds = given.dtype.kind, result.dtype.kind
    if name == "convert_element_type" and kinds[0] != "b" and kinds[1] in "biuc":
        raise NoRule(f"a conversion to {result.dtype}")
    # Integers can wrap around, so only a `where` among them is followed.
    if "i" in kinds or "u" in kinds or "c" in kinds:
        is_choice = name == "select_n" and kinds[0] == "b"
        if not (is_choice or name in ("convert_element_type", "broadcast_in_dim", "pvary")):
            raise NoRule(f"{name} on {given.dtype}")
    if name.startswith("reduce_") and not all(given.shape[i] for i in equation.params["axes"]):
        raise NoRule(f"{name} of no terms")
    rule = PRIMITIVES[name]
    try:
        # A later JAX may give an operation a parameter that its rule knows nothing of.
        inspect.signature(rule.apply).bind(*equation.invars, **equation.params)
    except TypeError:
        raise NoRule(f"{name} with these operands or parameters") from None
    return rule


def _in_narrow_type(value: Interval, slope: Interval, dtype: np.dtype) -> tuple[Interval, Interval]:
    """The ranges of a result that may underflow or overflow where the enclosures do not."""
    tiny, largest = float(jnp.finfo(dtype).tiny), float(jnp.finfo(dtype).max)
    low = jnp.where(value.low < -largest, -jnp.inf, value.low - tiny)
    high = jnp.where(value.high > largest, jnp.inf, value.high + tiny)
    # Underflow ends at zero, and never changes a sign.
    value = Interval(
        jnp.where(value.low >= 0, jnp.maximum(low, 0), low),
        jnp.where(value.high <= 0, jnp.minimum(high, 0), high),
    )
    return value, choose(value.is_unbounded, arithmetic.everything(low), slope)


@dataclasses.dataclass
class _Interpreter:
    """Whatever does not depend on the prediction stays a plain array, and may use any operation."""

    dtype: np.dtype
    ignores_jumps: Array
    rounds_outwards: bool
    steps: list[_Step] = dataclasses.field(default_factory=list)

    def lifted(self, value: _Value) -> Enclosure:
        if isinstance(value, Enclosure):
            return value
        value = jnp.asarray(value)
        exact = arithmetic.constant(value.astype(self.dtype))
        if self.rounds_outwards and value.dtype.itemsize > self.dtype.itemsize:
            is_exact = exact.value.low.astype(value.dtype) == value
            ends = (jnp.where(is_exact, exact.value.low, end) for end in outwards(exact.value))
            return exact if value.weak_type else exact._replace(value=Interval(*ends))
        return exact

    def apply(
        self,
        rule: IntervalRule,
        given: list[_Value],
        params: Mapping[str, object],
        result: ShapedArray,
    ) -> Enclosure:
        operands = [self.lifted(operand) for operand in given]
        value, slope, may_be_nan = rule.apply(*operands, **params)
        if not rule.masks_nan:
            for operand in operands:
                may_be_nan = may_be_nan | operand.may_be_nan
        # An operation may be rounded to fewer digits than the enclosures have.
        narrowest = min(result.dtype, self.dtype, key=lambda dtype: dtype.itemsize)
        scale = 0.0
        if self.rounds_outwards and jnp.issubdtype(result.dtype, jnp.floating):
            scale = float(jnp.finfo(narrowest).eps) / float(jnp.finfo(self.dtype).eps)
        value = outwards(value, scale * rule.units, scale * rule.absolute)
        if scale > 1 and rule.units:
            value, slope = _in_narrow_type(value, slope, narrowest)
        if rule.is_step:
            switches = value.low < value.high
            difference = functools.reduce(operator.sub, (each.value.low for each in operands))
            parts = jnp.broadcast_arrays(switches, difference)
            self.steps.append(_Step(*(part.ravel() for part in parts)))
            slope = Interval(*(jnp.where(self.ignores_jumps, 0, end) for end in slope))
        found = Enclosure(value, slope, jnp.asarray(may_be_nan))
        return jax.tree.map(lambda part: jnp.broadcast_to(part, result.shape), found)

    def enclosure(
        self, function: Callable[..., Array], cell: Interval, data: tuple[Array, ...]
    ) -> Enclosure:
        x = Enclosure(cell, point(jnp.ones_like(cell.low)), jnp.array(False))
        return self.lifted(*self.run(jax.make_jaxpr(function)(cell.low, *data), [x, *data]))

    def run(self, closed: Any, inputs: list[_Value]) -> list[_Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(variable: Var | Literal) -> _Value:
            if isinstance(variable, Literal):
                return jnp.asarray(variable.val, getattr(variable.aval, "dtype", None))
            return known[variable]

        for equation in jaxpr.eqns:
            results = self.evaluate(equation, [read(variable) for variable in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def evaluate(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        primitive, params, result = equation.primitive, equation.params, equation.outvars
        varies = any(isinstance(operand, Enclosure) for operand in operands)
        if varies and primitive.name == "custom_jvp_call" and (rule := _known_function(equation)):
            return [self.apply(rule, operands, {}, result[0].aval)]
        if primitive.name in _CALLS:
            return self.run(params[_CALLS[primitive.name]], operands)
        if varies:
            if not result:
                return []
            return [self.apply(_rule_for(equation), operands, params, result[0].aval)]
        found = primitive.bind(*operands, **params)
        return found if primitive.multiple_results else [found]


@functools.partial(jax.jit, static_argnames="rounds_outwards")
def enclose(
    function: Callable[..., Array],
    cells: Interval,
    data: tuple[Array, ...],
    ignores_jumps: ArrayLike = False,
    rounds_outwards: bool = True,
) -> Enclosed:
    """Encloses an elementwise `function(x, *data)`, for each `x` in its cell.

    Args:
      function: A pytree that can be called.
      cells: The range of each prediction.
      data: Arrays that broadcast to the cells.
      ignores_jumps: For each cell, whether to enclose the slopes only between the jumps.
      rounds_outwards: If False, values are rounded as the function rounds them. Each step then
        switches between two neighbouring floats, and the result proves nothing.

    Raises:
      NoRule: If the prediction goes through an operation that has no rule.
    """

    def one(low: Array, high: Array, ignores_jumps: Array, *data: Array) -> Enclosed:
        interpreter = _Interpreter(low.dtype, ignores_jumps, rounds_outwards)
        found = interpreter.enclosure(function, Interval(low, high), data)
        steps = [step.switches.any() for step in interpreter.steps]
        return Enclosed(found, functools.reduce(operator.or_, steps) if steps else None)

    shape = cells.low.shape
    arrays = (jnp.broadcast_to(array, shape).ravel() for array in (*cells, ignores_jumps, *data))
    return jax.tree.map(lambda part: part.reshape(shape), jax.vmap(one)(*arrays))


@jax.jit
def switching_operand(
    function: Callable[..., Array], cells: Interval, x: Array, data: tuple[Array, ...]
) -> Array:
    """The operand at `x` of the first step that switches in each cell, with its derivatives.

    A jump of the function moves so that this operand stays constant. It is zero where no step
    switches. All the arrays are vectors.
    """

    def steps_in(cell: Interval, data: tuple[Array, ...]) -> _Step:
        interpreter = _Interpreter(x.dtype, jnp.array(True), rounds_outwards=False)
        interpreter.enclosure(function, cell, data)
        return _Step(*map(jnp.concatenate, zip(*interpreter.steps, strict=True)))

    switches = jax.vmap(steps_in)(cells, data).switches
    operands = jax.vmap(steps_in)(Interval(x, x), data).operand
    return jnp.where(switches & (switches.cumsum(axis=1) == 1), operands, 0).sum(axis=1)
