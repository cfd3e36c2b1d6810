"""Divides a function's operations into those that compute its terms and those that add them up.

The **sum** is the longest affine end of the function: each of its operations is affine in what
depends on x, and feeds only other such operations. The **terms** are the elements of the arrays
that enter the sum. So the function is a constant plus a weighted sum of its terms, and the weights
are the gradient of the sum. This division rests on the operations alone, and on no values.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from isojax._src.core.numerics import closures
from isojax._src.core.numerics.sameness import as_function
from isojax._src.engine.terms import operations

# The values of a program's variables, by their numbers.
Values = dict[int, Array]


class Operation(NamedTuple):
    """An equation, with a number for each of its variables, which is unique in the whole program.

    Attributes:
      equation: The equation.
      call: The equation as a function of its operands.
      operands: The numbers of its operands.
      results: The numbers of its results.
      varying: The positions of the operands that depend on x.
    """

    equation: JaxprEqn
    call: Callable[..., list[Array]]
    operands: list[int]
    results: list[int]
    varying: list[int]


class Divided(NamedTuple):
    """A function's operations, with its calls inlined, and without those that it does not need.

    The variables are numbered from the function's captured constants on. The next one is x.

    Attributes:
      literals: The values that are written into the operations.
      types: The shape and precision of each variable.
      fixed: The operations that do not depend on x.
      of_terms: The operations that compute the terms.
      of_sum: The operations that add the terms up.
      x: The number of x.
      terms: The numbers of the arrays of terms.
      total: The number of the function's value.
    """

    literals: Values
    types: list[ShapedArray]
    fixed: list[Operation]
    of_terms: list[Operation]
    of_sum: list[Operation]
    x: int
    terms: list[int]
    total: int


def aligned(left: Any, right: Any, dimensions: Any) -> tuple[Any, Any]:
    """The operands of `dot_general`, arranged so that it is their product, summed along the end."""
    arranged = []
    for operand, contracted, batch in zip((left, right), *dimensions, strict=True):
        free = [axis for axis in range(operand.ndim) if axis not in (*batch, *contracted)]
        arranged.append(operand.transpose([*batch, *free, *contracted]))
    num_contracted, num_batch = len(dimensions[0][0]), len(dimensions[1][0])
    free_left, free_right = (each.ndim - num_contracted - num_batch for each in (left, right))
    keep, new = (slice(None),), (None,)
    return (
        arranged[0][keep * (num_batch + free_left) + new * free_right],
        arranged[1][keep * num_batch + new * free_left],
    )


def _as_sum_of_products(equation: JaxprEqn, types: list[ShapedArray]) -> ClosedJaxpr:
    """A program for a `dot_general` of two functions of x, in which each product is an element.

    `types` has those of the two operands, and then that of the result.
    """
    dimensions, result = equation.params["dimension_numbers"], types[-1]

    def summed(left: Array, right: Array) -> Array:
        left, right = (each.astype(result.dtype) for each in aligned(left, right, dimensions))
        products = left * right
        return lax.reduce_sum(products, range(result.ndim, products.ndim))

    shapes = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in types[:2])
    return jax.make_jaxpr(summed)(*shapes)


class _Inliner:
    """Lists a program's operations, with those of the calls that depend on x in their stead."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.literals: Values = {}
        self.types: list[ShapedArray] = []
        self.varying: set[int] = set()

    def numbered(self, variable: Any, value: Array | None = None) -> int:
        self.types.append(variable.aval)
        if value is not None:
            self.literals[len(self.types) - 1] = value
        return len(self.types) - 1

    def call(self, program: Any, operands: list[int]) -> list[int]:
        jaxpr, values = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        constants = itertools.starmap(self.numbered, zip(jaxpr.constvars, values, strict=True))
        return self.run(jaxpr, [*constants, *operands])

    def run(self, jaxpr: Jaxpr, inputs: list[int]) -> list[int]:
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atoms: Iterable[Any]) -> list[int]:
            return [
                self.numbered(atom, atom.val) if isinstance(atom, Literal) else numbers[atom]
                for atom in atoms
            ]

        for equation in jaxpr.eqns:
            results = self.apply(jaxpr, equation, read(equation.invars))
            numbers.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def apply(self, jaxpr: Jaxpr, equation: JaxprEqn, operands: list[int]) -> list[int]:
        name = equation.primitive.name
        varying = [index for index, number in enumerate(operands) if number in self.varying]
        if varying and name in operations.IDENTITIES:
            return operands
        if varying and name in operations.CALLS:
            return self.call(equation.params[operations.CALLS[name]], operands)
        if name == "dot_general" and len(varying) == 2:
            numbers = *operands, self.numbered(equation.outvars[0])
            types = [self.types[number] for number in numbers]
            return self.call(_as_sum_of_products(equation, types), operands)
        results = [*map(self.numbered, equation.outvars)]
        self.varying.update(results if varying else ())
        call = as_function(jaxpr, equation)
        self.operations.append(Operation(equation, call, operands, results, varying))
        return results


def needed(every: Sequence[Operation], numbers: Iterable[int]) -> tuple[list[Operation], set[int]]:
    """The operations on which some variables depend, and all the variables that those read."""
    wanted, found = set(numbers), []
    for operation in reversed(every):
        if wanted.intersection(operation.results):
            wanted.update(operation.operands)
            found.append(operation)
    return found[::-1], wanted


@functools.lru_cache(maxsize=64)
def divided(program: closures.Program) -> Divided:
    """Finds the terms and the sum of a scalar function of one array."""
    inliner, jaxpr = _Inliner(), program.jaxpr
    inputs = [*map(inliner.numbered, [*jaxpr.constvars, *jaxpr.invars])]
    inliner.varying.add(inputs[-1])
    (total,) = inliner.run(jaxpr, inputs)
    every, _ = needed(inliner.operations, [total])

    of_terms, of_sum, feeds_terms = list[Operation](), list[Operation](), set[int]()
    for operation in reversed([each for each in every if each.varying]):
        is_last = feeds_terms.isdisjoint(operation.results)
        if is_last and operations.is_affine(operation.equation, operation.varying):
            of_sum.insert(0, operation)
        else:
            of_terms.insert(0, operation)
            feeds_terms.update(operation.operands)
    entering = {total}.union(*(operation.operands for operation in of_sum)) & inliner.varying
    terms = sorted(entering.difference(*(operation.results for operation in of_sum)))
    fixed = [each for each in every if not each.varying]
    return Divided(
        inliner.literals, inliner.types, fixed, of_terms, of_sum, inputs[-1], terms, total
    )


def run(some: Iterable[Operation], given: Values) -> Values:
    """The given values, with the results of these operations."""
    values = dict(given)
    for operation in some:
        operands = [values[number] for number in operation.operands]
        # The marks that `shard_map` puts on functions of x were left out with the identities.
        operands = closures.varying_alike(operands) if operation.varying else operands
        values.update(zip(operation.results, operation.call(*operands), strict=True))
    return values


class SumOfTerms(NamedTuple):
    """A function as `offset` plus the sum of its terms times their `weights`.

    Attributes:
      divided: Its operations.
      fixed: The values that do not depend on x.
      offset: The constant.
      weights: An array for each array of terms.
    """

    divided: Divided
    fixed: Values
    offset: Array
    weights: list[Array]

    def at(self, x: Array) -> list[Array]:
        """A vector of weighted terms for each array. No weight makes any term zero."""
        values = run(self.divided.of_terms, self.fixed | {self.divided.x: x})
        return [
            jnp.where(weight == 0, 0, weight * values[number]).astype(x.dtype).ravel()
            for number, weight in zip(self.divided.terms, self.weights, strict=True)
        ]

    def coarseness(self, dtype: np.dtype) -> float:
        """How many units of rounding in this precision make one in that of the coarsest term."""
        coarsest = max((jnp.finfo(weight.dtype).eps for weight in self.weights), default=0)
        return max(float(coarsest / jnp.finfo(dtype).eps), 1.0)


def as_sum(parts: Divided, constants: Sequence[Array]) -> SumOfTerms:
    """Evaluates all that does not depend on x, for a function that captured these constants."""
    fixed = run(parts.fixed, parts.literals | dict(enumerate(constants)))

    def total(terms: list[Array]) -> Array:
        given = dict(zip(parts.terms, terms, strict=True))
        return jnp.asarray(run(parts.of_sum, fixed | given)[parts.total])

    zeros = [jnp.zeros(parts.types[term].shape, parts.types[term].dtype) for term in parts.terms]
    # Under `shard_map`, the gradient at a point that all devices share would be summed over them.
    *zeros, offset = closures.varying_alike([*zeros, total(zeros)])
    return SumOfTerms(parts, fixed, offset, jax.grad(total)(zeros))
