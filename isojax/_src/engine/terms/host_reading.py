"""Host code that finds the variables on which each term of a function may depend.

It runs the operations of the terms on arrays that name the variables of each element. It may name
too many, but never too few. An operation with no rule, or an element of three variables, means that
the function is a black box.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from isojax._src.engine.terms import operations, program
from isojax._src.engine.terms.program import Divided, Operation, Values

# An array of terms is evaluated for all the levels of one variable at once.
MAX_ELEMENTS = 2**26
# In an array with more terms than this for each variable, those that a constant mask or a factor of
# zero removes are dropped. A smaller array keeps them, so that new weights need no new compilation.
_DENSE = 8
_Types = list[jax.core.ShapedArray]


class BlackBox(Exception):
    """The function is not known to be a sum that can be solved exactly. The message says why."""


class Reads(NamedTuple):
    """The least and the greatest node on which each element depends, or -1 for a constant."""

    least: NDArray[np.int32]
    greatest: NDArray[np.int32]


def _merged(candidates: NDArray[np.int32], axes: Sequence[int], name: str) -> Reads:
    """What an element reads if it reads all the candidate nodes along these axes."""
    axes = tuple(axes)
    greatest = candidates.max(axis=axes, keepdims=True, initial=-1)
    known = np.where(candidates < 0, greatest, candidates)
    least = np.minimum(known.min(axis=axes, keepdims=True, initial=2**31 - 1), greatest)
    if not ((known == least) | (known == greatest)).all():
        raise BlackBox(f"its operation {name} joins three variables, and is not just added up")
    return Reads(least.squeeze(axes), greatest.squeeze(axes))


def _moved(
    operation: Operation, reads: dict[int, Reads], known: Values, types: _Types
) -> list[Reads]:
    """Applies an operation that only moves data to the numbers of the nodes themselves."""
    equation, data = operation.equation, operations.data_operands(operation.equation) or ()
    # Nodes are numbered from 1 here, so that a gather beyond the array can be filled with zero.
    params = equation.params | ({"fill_value": 0} if "fill_value" in equation.params else {})

    def of(side: int) -> list[NDArray[np.int32]]:
        def operand(position: int, number: int) -> object:
            if number in reads:
                return reads[number][side] + np.int32(1)
            shape = types[number].shape
            return np.zeros(shape, np.int32) if position in data else known[number]

        operands = [operand(*pair) for pair in enumerate(operation.operands)]
        results = jax.tree.leaves(equation.primitive.bind(*operands, **params))
        return [np.asarray(result) - np.int32(1) for result in results]

    return [*map(Reads, of(0), of(1))]


def _times_constant(
    operation: Operation, reads: dict[int, Reads], known: Values, types: _Types
) -> Reads:
    """A product with a constant matrix reads the elements that meet an entry that is not zero."""
    equation, (position,) = operation.equation, operation.varying
    constant = operation.operands[1 - position]
    is_used = np.ones(types[constant].shape, bool)
    if constant in known:
        is_used = np.asarray(known[constant]) != 0

    def candidates(nodes: NDArray[np.int32]) -> NDArray[np.int32]:
        left, right = (is_used, nodes) if position else (nodes, is_used)
        both = program.aligned(left, right, equation.params["dimension_numbers"])
        if math.prod(np.broadcast_shapes(*(each.shape for each in both))) > MAX_ELEMENTS:
            raise BlackBox("it multiplies x by too large a matrix")
        return np.where(both[1 - position], both[position], np.int32(-1))

    every = np.stack([*map(candidates, reads[operation.operands[position]])])
    kept = 1 + types[operation.results[0]].ndim
    return _merged(every, [0, *range(kept, every.ndim)], "dot_general")


def _deciding(operation: Operation) -> list[int]:
    """The constant operands whose values decide what an operation's results read."""
    data = operations.data_operands(operation.equation)
    if data is None and operation.equation.primitive.name != "dot_general":
        return []
    others = set(range(len(operation.operands))).difference(data or operation.varying)
    return [operation.operands[position] for position in sorted(others)]


def _results(
    operation: Operation, reads: dict[int, Reads], known: Values, types: _Types
) -> list[Reads]:
    equation, name = operation.equation, operation.equation.primitive.name
    given = [nodes for i in operation.varying for nodes in reads[operation.operands[i]]]
    shape = types[operation.results[0]].shape
    if name in operations.ELEMENTWISE and all(nodes.ndim in (0, len(shape)) for nodes in given):
        return [_merged(np.stack([np.broadcast_to(nodes, shape) for nodes in given]), [0], name)]
    if name in operations.REDUCTIONS:
        return [
            _merged(np.stack(given), [0, *(1 + axis for axis in equation.params["axes"])], name)
        ]
    if name == "dot_general":
        return [_times_constant(operation, reads, known, types)]
    if operations.data_operands(equation) is None:
        raise BlackBox(f"there is no rule for its operation {name}")
    if any(number not in known for number in _deciding(operation)):
        raise BlackBox("it indexes by values that are traced, or that depend on x")
    return _moved(operation, reads, known, types)


def _masks(parts: Divided) -> list[int]:
    """The constant factors and conditions that the sum applies to its dense arrays."""
    limit = _DENSE * parts.types[parts.x].size
    return [
        number
        for operation in parts.of_sum
        if operation.equation.primitive.name in ("mul", "select_n")
        and parts.types[operation.results[0]].size > limit
        for position, number in enumerate(operation.operands)
        if position not in operation.varying
    ]


def _may_have_weight(parts: Divided, known: Values) -> dict[int, NDArray[np.bool_]]:
    """For each array in the sum, marks the elements that no known mask or zero removes."""
    masks = {number: np.asarray(known[number]) for number in _masks(parts) if number in known}
    counts = {parts.total: np.ones((), bool)}
    for operation in reversed(parts.of_sum):
        name, operands = operation.equation.primitive.name, operation.operands
        for position in operation.varying:
            number, mask = operands[position], np.ones((), bool)
            is_elementwise = name in operations.ELEMENTWISE
            if (
                is_elementwise
                and parts.types[number].shape == parts.types[operation.results[0]].shape
            ):
                mask = counts[operation.results[0]]
                if name == "mul" and operands[1 - position] in masks:
                    mask = mask & (masks[operands[1 - position]] != 0)
                if name == "select_n" and operands[0] in masks:
                    mask = mask & (
                        masks[operands[0]].astype(int).clip(0, len(operands) - 2) == position - 1
                    )
            counts[number] = counts.get(number, np.False_) | mask
    return counts


def _needs(parts: Divided) -> tuple[list[Operation], set[int]]:
    """The operations and the variables that give the constants on which the reading depends."""
    deciding = [number for operation in parts.of_terms for number in _deciding(operation)]
    return program.needed(parts.fixed, deciding + _masks(parts))


def deciding_constants(parts: Divided) -> list[int]:
    """The captured constants on which the reading depends, such as arrays of indices."""
    return sorted(number for number in _needs(parts)[1] if number < parts.x)


def reads_of_terms(parts: Divided, constants: Values, nodes: NDArray[np.int32]) -> list[Reads]:
    """What the elements of each array of terms read, as vectors.

    Args:
      parts: The function.
      constants: Those of the `deciding_constants` that are not traced.
      nodes: The node of each entry of x.
    """
    known = parts.literals | constants
    for operation in _needs(parts)[0]:
        if all(number in known for number in operation.operands):
            known = program.run([operation], known)
    reads = {parts.x: Reads(nodes, nodes)}
    for operation in parts.of_terms:
        if any(parts.types[number].size > MAX_ELEMENTS for number in operation.results):
            raise BlackBox("one of its arrays is too large")
        reads.update(
            zip(operation.results, _results(operation, reads, known, parts.types), strict=True)
        )
    has_weight = _may_have_weight(parts, known)
    return [
        Reads(*(np.where(has_weight[term], side, np.int32(-1)).ravel() for side in reads[term]))
        for term in parts.terms
    ]
