"""Turns a Python function into its operations and the values that it captured.

`jax.jit` knows a function by its identity. It would run an old program for a function that reads a
global variable which has since changed, and compile again for a new `lambda` with an old body. So
a user's function is traced at each call. Its operations decide which compiled program is run, by
the rules in `sameness.py`. The numbers and arrays that it read are passed to that program.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.sameness import description_of
from isojax._src.core.numerics.transforms import full_precision, varying_like


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All the operations of a program, with those inside its calls, loops and branches."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def allows_forward_mode(function: Callable[[Array], Array], x: Array) -> bool:
    """False if the function has a `custom_vjp` rule, which serves only reverse mode."""
    program = jax.make_jaxpr(lambda at: jax.jvp(function, (at,), (at,)))(x).jaxpr
    return all(equation.primitive.name != "custom_lin" for equation in equations(program))


@dataclasses.dataclass(frozen=True)
class Program:
    """Operations that compare by what they compute.

    Attributes:
      description: What they compute, for comparisons.
      results: The structure of the results.
      positions: For each number that was taken out of the operations, its type and its position
        among those of that type.
      jaxpr: The operations. Their constants are the captured arrays, and then the numbers.
    """

    description: Hashable
    results: PyTreeDef
    positions: tuple[tuple[str, int], ...]
    jaxpr: Jaxpr = dataclasses.field(compare=False)


def _is_parameter(equation: JaxprEqn, position: int) -> bool:
    """Whether an operand is a float that may change without a new compilation."""
    operand = equation.invars[position]
    if not isinstance(operand, Literal) or np.ndim(operand.val):
        return False
    # XLA turns a known square or square root into one instruction, where a power takes dozens.
    if equation.primitive is lax.pow_p and position == 1 and abs(operand.val) in (0.5, 1, 2):
        return False
    return jnp.issubdtype(operand.aval.dtype, jnp.floating)  # type: ignore[attr-defined]


@full_precision()
def _split(function: Callable[..., PyTree], examples: PyTree) -> tuple[Program, PyTree]:
    """The function's operations, and the arrays and numbers that they read."""
    # JAX remembers the trace of any function that it has seen, so the function gets a new wrapper.
    closed, results = jax.make_jaxpr(lambda given: function(*given), return_shape=True)(examples)
    numbers, positions, variables, steps = dict[str, list[ArrayLike]](), [], [], []
    for equation in closed.jaxpr.eqns:
        operands = list(equation.invars)
        for position, operand in enumerate(operands):
            if _is_parameter(equation, position):
                literal: Any = operand
                alike = numbers.setdefault(literal.aval.dtype.name, [])
                positions.append((literal.aval.dtype.name, len(alike)))
                alike.append(literal.val)
                operands[position] = Var(operand.aval)
                variables.append(operands[position])
        steps.append(equation.replace(invars=operands))
    jaxpr = closed.jaxpr.replace(constvars=[*closed.jaxpr.constvars, *variables], eqns=steps)
    program = Program(description_of(jaxpr), jax.tree.structure(results), tuple(positions), jaxpr)
    return program, (list(closed.consts), {k: np.array(v, k) for k, v in numbers.items()})


def _varying(values: PyTree, marks: list[Array]) -> PyTree:
    """The values, marked as varying across the devices of a `shard_map` wherever a mark does."""
    return jax.tree.map(
        lambda value: functools.reduce(varying_like, (m.astype(value.dtype) for m in marks), value),
        values,
    )


def varying_alike(arrays: list[Array]) -> list[Array]:
    """The arrays, each marked as varying across the devices of a `shard_map` wherever any does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return arrays
    marks = [jnp.zeros_like(array, bool, shape=()) for array in arrays]
    return _varying([*map(jnp.asarray, arrays)], marks)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function as it was when `trace` ran it: a pytree whose leaves are what it captured.

    Under `shard_map`, the axes across which a value varies are part of its type. So there is one
    program for each set of axes, and elsewhere there is just one.
    """

    programs: tuple[Program, ...] = dataclasses.field(metadata={"static": True})
    captured: tuple[PyTree, ...]

    def constants(self, choice: int = 0) -> list[Array]:
        """The values of the constants of one of the programs."""
        arrays, numbers = self.captured[choice]
        positions = self.programs[choice].positions
        return [*arrays, *(numbers[dtype][index] for dtype, index in positions)]

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves, choice = jax.tree.leaves(arguments), 0
        if len(self.programs) > 1:
            marks = [jnp.zeros_like(leaf, bool, shape=()) for leaf in leaves]
            leaves, types = _varying(leaves, marks), [*map(jax.typeof, _marks())]
            choice = types.index(jax.typeof(_joined(marks)))
        program = self.programs[choice]
        results = jax.core.eval_jaxpr(program.jaxpr, self.constants(choice), *leaves)
        return jax.tree.unflatten(program.results, map(jnp.asarray, results))


def _joined(marks: Iterable[Array]) -> Array:
    return functools.reduce(jnp.logical_or, marks, jnp.zeros((), bool))


def _marks() -> list[Array]:
    """For each set of the axes of an enclosing `shard_map`, a value that varies across just it."""
    names = jax.sharding.get_abstract_mesh().manual_axes
    axes = [lax.pcast(jnp.zeros((), bool), name, to="varying") for name in names]
    sets = (s for size in range(len(axes) + 1) for s in itertools.combinations(axes, size))
    return [*map(_joined, sets)] if axes else []


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """The function as it is now, for arguments with the shapes and types of the examples."""
    variants = [
        _varying(jax.tree.map(jnp.zeros_like, examples), [mark]) for mark in _marks() if examples
    ] or [examples]
    return Traced(*zip(*(_split(function, each) for each in variants), strict=True))
