"""Sets of small integers, in which the next member is found in a few steps.

A set is a tree of 32-bit words, stored as a heap in one column of an array. With a capacity of
`size` members, member m is bit `size + m` of the column. Bit w is set exactly if word w is not
empty, so a search skips 32 empty words by looking at one.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from isojax._src.core.numerics.loops import as_int, get, put, while_loop


class _BitUpdate(NamedTuple):
    """The tree, and the next bit to write in each set on the way up to the root."""

    tree: Array
    bit: Array
    flags: Array


class _MemberSearch(NamedTuple):
    """A bit, which stands for `2**shift` members. The shift is negative once one is found."""

    bit: Array
    shift: Array


def empty(members: int, sets: int) -> Array:
    size = 1 << max(members, 32).bit_length()
    return jnp.zeros((size // 16 + 1, sets), jnp.int32)


def _size(tree: Array) -> int:
    return (len(tree) - 1) * 16


def assign(tree: Array, member: Array, flags: Array, does: ArrayLike = True) -> Array:
    """Puts the member in just the sets whose flag is true. If `does` is False, nothing changes."""

    def climb(state: _BitUpdate) -> _BitUpdate:
        word, mask = state.bit >> 5, 1 << (state.bit & 31)
        bits = (get(state.tree, word) & ~mask) | jnp.where(state.flags, mask, 0)
        tree = put(state.tree, word, bits)
        return _BitUpdate(tree, word, get(tree, word) != 0)

    start = _BitUpdate(tree, jnp.where(does, _size(tree) + member, 0), flags)

    def differs(state: _BitUpdate) -> Array:
        is_set = (get(state.tree, state.bit >> 5) >> (state.bit & 31)) & 1 == 1
        return (state.bit > 0) & functools.reduce(operator.or_, is_set != state.flags)

    return while_loop(differs, climb, start).tree


def following(
    tree: Array, sets: Array | int, start: Array, last: Array, stride: Array | int
) -> Array:
    """The first member from `start` to `last`, or else a number beyond `last`.

    `stride` is 1 to search upwards and -1 to search downwards. The search looks in the union of the
    sets whose bits are set in the integer `sets`.
    """
    is_up = stride > 0

    def member(search: _MemberSearch) -> Array:
        """The first member that the bit stands for."""
        shift = jnp.maximum(search.shift, 0)
        return jnp.where(is_up, search.bit << shift, ((search.bit + 1) << shift) - 1) - _size(tree)

    def look(search: _MemberSearch) -> _MemberSearch:
        word, position = search.bit >> 5, search.bit & 31
        chosen = [bits & -((sets >> column) & 1) for column, bits in enumerate(get(tree, word))]
        ahead = functools.reduce(operator.or_, chosen)
        ahead &= jnp.where(is_up, -1 << position, (2 << position) - 1)
        found = 32 * word + 31 - lax.clz(jnp.where(is_up, ahead & -ahead, ahead))
        below = jnp.where(search.shift > 0, 32 * found + 31 - 31 * as_int(is_up), found)
        # An empty word sends the search one level up the tree, and any other one level down.
        shift = search.shift + 10 * as_int(ahead == 0) - 5
        return _MemberSearch(jnp.where(ahead == 0, word + stride, below), shift)

    def goes_on(search: _MemberSearch) -> Array:
        return (search.shift >= 0) & ((last - member(search)) * stride >= 0)

    return member(while_loop(goes_on, look, _MemberSearch(_size(tree) + start, jnp.int32(0))))
