"""Decides when one traced program may stand in for another.

A needless compilation costs seconds, but a stale program gives a false proof. So a program is
described by all that it holds, and whatever is not understood makes it unequal to every other one.

Most of a program is data. The rest is Python code, which JAX keeps in order to run it later:

- A callback runs with the program, and reads its variables then. Two are alike if they have the
  same code and hold the same objects.
- A rule for derivatives or for `vmap` runs when the program is transformed, and what it reads is
  compiled in. Two must be alike in that way too, and must also give the same operations when they
  are traced now. So must the rules of the functions that they call, and so on.
- Code that is wholly JAX's or ours reads no variable of the user's, and so need not be traced.
"""

import dataclasses
import dis
import enum
import functools
import operator
import types
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.linear_util import WrappedFun
from jax.sharding import Mesh

_CONSTANTS = types.NoneType, types.EllipsisType, int, str, bytes, slice, range, enum.Enum, np.dtype
_NUMBERS = float, complex, np.generic, Array
_JITTED = type(jax.jit(abs))
# A rule may call ever new functions with rules of their own. Beyond this depth nothing is known.
_MAX_DEPTH = 8
# Around a rule, JAX keeps notes on its own tracing. They change as it is traced, and not with what
# it computes. If JAX renames these classes or variables, programs are merely compiled again.
_BOOKKEEPING = "Store", "EqualStore", "DebugInfo", "DynamicJaxprTrace"
_MEMO = "cells", "sentinel"


def _is_from_jax(part: object) -> bool:
    """Whether JAX defines this function, or the class of this object. Our functions count too."""
    module = type(part).__module__
    if isinstance(part, types.FunctionType):
        # A wrapper copies the `__module__` of the function within it, but has its own globals.
        module = part.__globals__.get("__name__", "")
        if module.startswith("isojax._src."):
            return True
    return module.partition(".")[0] in ("jax", "jaxlib")


def _is_code(part: object) -> bool:
    return isinstance(part, WrappedFun) or (callable(part) and not isinstance(part, type | Mesh))


def _captured(function: types.FunctionType) -> list[object]:
    """The values of a function's closure. An unset or assigned variable is known by identity."""
    steps = dis.get_instructions(function) if not _is_from_jax(function) else ()
    assigned = {step.argval for step in steps if step.opname == "STORE_DEREF"}
    values: list[object] = []
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name in assigned or cell == types.CellType():
            values.append(id(cell))
        elif not (name in _MEMO and _is_from_jax(function)):
            values.append(cell.cell_contents)
    return values


def _contents(part: object, is_held_by_jax: bool) -> Iterable[object] | None:
    """All that decides how an object behaves; or None if only the very same object is alike.

    A user's list, array or instance may be written to, so an equal one cannot stand in for it.
    """
    if isinstance(part, types.FunctionType):
        defaults = part.__defaults__, tuple((part.__kwdefaults__ or {}).items())
        return id(part.__code__), id(part.__globals__), defaults, *_captured(part)
    if isinstance(part, types.MethodType):
        return part.__func__, part.__self__
    if isinstance(part, functools.partial):
        return part.func, part.args, tuple(part.keywords.items())
    if isinstance(part, types.BuiltinMethodType):
        return part.__qualname__, id(part.__self__)
    if isinstance(part, WrappedFun):
        return (part.f_transformed,)
    if isinstance(part, tuple) or (is_held_by_jax and isinstance(part, list)):
        return part
    if is_held_by_jax and isinstance(part, dict):
        return part.items()
    # JAX puts the static arguments of a rule into its class `Unhashable`.
    is_wrapper = _is_code(part) or type(part).__name__ == "Unhashable"
    if is_wrapper and type(part).__module__.startswith("jax."):
        return (object.__getstate__(part),)
    return None


def _is_bookkeeping(part: object) -> bool:
    return _is_from_jax(part) and type(part).__name__ in _BOOKKEEPING


def _holds_for_jax(part: object, is_held_by_jax: bool) -> bool:
    """Whether the contents of this object are JAX's. A container belongs to whoever holds it."""
    if isinstance(part, tuple | list | dict):
        return is_held_by_jax
    if isinstance(part, functools.partial):
        return _is_from_jax(part.func)
    return _is_from_jax(part)


def _foreign(part: object, is_held_by_jax: bool, met: dict[int, object]) -> Iterator[object]:
    """What some code holds, apart from constants and from JAX's own code."""
    if id(part) in met or _is_bookkeeping(part):
        return
    met[id(part)] = part
    if isinstance(part, _JITTED):
        part = vars(part)["__wrapped__"]
    contents = _contents(part, is_held_by_jax)
    if isinstance(part, Jaxpr | ClosedJaxpr | jax.core.Tracer):
        yield part
    elif contents is None:
        if _is_code(part) or not (_is_from_jax(part) or isinstance(part, _CONSTANTS + _NUMBERS)):
            yield part
    elif isinstance(part, types.FunctionType | types.BuiltinMethodType) and not _is_from_jax(part):
        yield part
    else:
        for inner in contents:
            yield from _foreign(inner, _holds_for_jax(part, is_held_by_jax), met)


@dataclasses.dataclass(frozen=True, eq=False)
class _Code:
    """Python code that a program holds. It equals code that would now do the same.

    Both sides are read at the moment of the comparison, because the variables of a cached
    program's code may have changed since it was traced.
    """

    parts: tuple[object, ...]

    def __hash__(self) -> int:
        return len(self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and _are_alike(self.parts, other.parts, False, {})


def _are_alike(
    one: object, other: object, is_held_by_jax: bool, met: dict[tuple[int, int], object]
) -> bool:
    """Whether two objects behave alike. `met` has the pairs seen so far, which ends cycles."""
    if one is other or (id(one), id(other)) in met:
        return True
    if type(one) is not type(other):
        return False
    # The pair is kept alive, so that no later object takes its address.
    met[id(one), id(other)] = one, other
    if _is_bookkeeping(one):
        return True
    if isinstance(one, jax.core.Tracer):
        # A callback can read only a tracer's type. A rule that reads more shows it when traced.
        return jax.typeof(one) == jax.typeof(other)
    contents = _contents(one, is_held_by_jax), _contents(other, is_held_by_jax)
    if contents[0] is None or contents[1] is None:
        is_value = isinstance(one, _CONSTANTS + _NUMBERS) or _is_from_jax(one)
        return is_value and description_of(one) == description_of(other)
    is_held_by_jax = _holds_for_jax(one, is_held_by_jax)
    ones, others = list(contents[0]), list(contents[1])
    pairs = zip(ones, others, strict=False)
    return len(ones) == len(others) and all(_are_alike(*p, is_held_by_jax, met) for p in pairs)


def as_function(jaxpr: Jaxpr, equation: JaxprEqn) -> Callable[..., list[Array]]:
    """One operation of a program, as a function of its operands."""
    operands = [Var(operand.aval) for operand in equation.invars]
    step = equation.replace(invars=[*operands])
    alone = jaxpr.replace(constvars=[], invars=operands, outvars=equation.outvars, eqns=[step])
    return functools.partial(jax.core.eval_jaxpr, alone, [])


# The forward rules are asked for their programs directly. A transformation would wrap each rule
# within those programs in further code, and a rule that calls itself would never be met again.
def _forward_rule(jaxpr: Jaxpr, equation: JaxprEqn) -> object:
    are_zero = [False] * (len(equation.invars) - equation.params["num_consts"])
    return equation.params["jvp_jaxpr_fun"].call_wrapped(*are_zero)


def _reverse_rules(jaxpr: Jaxpr, equation: JaxprEqn) -> object:
    fixed, call = equation.params["num_consts"], as_function(jaxpr, equation)
    are_moving = [True] * (len(equation.invars) - fixed)
    forward = equation.params["fwd_jaxpr_thunk"].call_wrapped(*are_moving)

    def linearized(*values: Array) -> object:
        results, pull_back = jax.vjp(functools.partial(call, *values[:fixed]), *values[fixed:])
        return pull_back, jax.custom_derivatives.zero_from_primal(results)

    pull_back, changes = jax.eval_shape(linearized, *(each.aval for each in equation.invars))
    return forward, jax.make_jaxpr(operator.call)(pull_back, changes)


def _batching_rule(jaxpr: Jaxpr, equation: JaxprEqn) -> object:
    # The first operands are what the function closes over, and those are never batched.
    fixed, call = equation.params["in_tree"].children()[0].num_leaves, as_function(jaxpr, equation)

    def batched(*values: Array) -> object:
        pairs = (jnp.stack([value, value]) for value in values[fixed:])
        return jax.vmap(functools.partial(call, *values[:fixed]), axis_size=2)(*pairs)

    return jax.make_jaxpr(batched)(*(each.aval for each in equation.invars))


_RuleTracer = Callable[[Jaxpr, JaxprEqn], object]
# The operations whose Python code is understood, each with a function that traces any rules.
# `reduce` also holds its function as a program, and the policy of a checkpoint changes no result.
_WITH_CODE: dict[str, _RuleTracer | None] = {
    "custom_jvp_call": _forward_rule,
    "custom_vjp_call": _reverse_rules,
    "custom_vmap_call": _batching_rule,
    **dict.fromkeys(("pure_callback", "io_callback", "debug_callback", "buffer_callback")),
    **dict.fromkeys(("reduce", "checkpoint", "remat2")),
}


def _traced(rules: _RuleTracer, jaxpr: Jaxpr, equation: JaxprEqn) -> object:
    """The programs of an equation's rules; or the class of the error by which a rule refuses."""
    try:
        return rules(jaxpr, equation)
    except (TypeError, ValueError, RuntimeError) as error:
        return type(error)


class _NotUnderstood(Exception):
    """A program holds something that cannot be compared."""


@dataclasses.dataclass(frozen=True)
class _Describer:
    """Gives descriptions, which are equal only for programs that behave alike.

    Attributes:
      is_strict: If False, it leaves out what changes no value outside a transformation: rules, weak
        types and the settings under which each operation was traced.
      rules: The rules within whose traces the described program lies.
    """

    is_strict: bool
    rules: tuple[_Code, ...] = ()

    def __call__(self, part: object) -> Hashable:
        if isinstance(part, Jaxpr | ClosedJaxpr):
            return self.program(part)
        if isinstance(part, jax.core.Tracer):
            raise _NotUnderstood
        if isinstance(part, Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
            return part.dtype, self(jax.random.key_data(part))
        if isinstance(part, (*_NUMBERS, np.ndarray)):
            array = np.asarray(part)
            return array.dtype, array.shape, array.tobytes()
        if isinstance(part, tuple | list):
            return type(part), tuple(map(self, part))
        if isinstance(part, dict):
            return self(list(part.items()))
        if isinstance(part, frozenset):
            return frozenset(map(self, part))
        if isinstance(part, slice):
            return slice, self((part.start, part.stop, part.step))
        if isinstance(part, (*_CONSTANTS, type)):
            return cast(Hashable, (type(part), part))
        if _is_code(part):
            # In an operation that is not understood, only code of JAX's own can be vouched for.
            programs = list(_foreign(part, False, {}))
            if all(isinstance(each, Jaxpr | ClosedJaxpr) for each in programs):
                return _Code((part,)), self(programs)
        elif _is_from_jax(part) and isinstance(part, Hashable):
            # JAX's descriptions of types, shardings and the like compare by value.
            return part
        raise _NotUnderstood

    def program(self, closed: Any) -> Hashable:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        names: dict[Var, int] = {}

        def named(variables: Iterable[Any]) -> Hashable:
            return tuple(
                (
                    self(v.val) if isinstance(v, Literal) else names.setdefault(v, len(names)),
                    v.aval if self.is_strict else v.aval.strip_weak_type(),
                )
                for v in variables
            )

        inputs = self(tuple(constants)), named(jaxpr.constvars), named(jaxpr.invars)
        steps = tuple(
            (named(each.invars), named(each.outvars), self.operation(jaxpr, each))
            for each in jaxpr.eqns
        )
        return inputs, steps, named(jaxpr.outvars)

    def operation(self, jaxpr: Jaxpr, equation: JaxprEqn) -> Hashable:
        primitive, parameters = equation.primitive, sorted(equation.params.items())
        settings = equation.ctx if self.is_strict else None
        if primitive.name == "on_accelerator":
            # It stands beside the same solver's branch for a CPU, which is described in full.
            return primitive, settings
        if primitive.name not in _WITH_CODE:
            return primitive, settings, self(parameters)
        data = self([pair for pair in parameters if not _is_code(pair[1])])
        code = _Code(tuple(pair for pair in parameters if _is_code(pair[1])))
        rules = _WITH_CODE[primitive.name]
        if rules and not self.is_strict:
            return primitive, data
        if rules is None or not list(_foreign(code.parts, False, {})):
            return primitive, settings, data, code
        # A rule usually calls its own function, whose rule is then already being described.
        if code in self.rules:
            return primitive, settings, data, self.rules.index(code)
        if len(self.rules) == _MAX_DEPTH:
            raise _NotUnderstood
        within_rule = _Describer(True, (*self.rules, code))
        return primitive, settings, data, code, within_rule(_traced(rules, jaxpr, equation))


def description_of(part: object, is_strict: bool = True) -> Hashable:
    """A value that is equal for two programs only if they compute the same, however transformed.

    Unless it `is_strict`, only their own values must be the same.
    """
    try:
        return _Describer(is_strict)(part)
    except _NotUnderstood:
        return object()
