"""What both searches share: the best point and bound so far, and the loop that improves them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface.progress import show_progress
from isojax._src.interface.solution import is_within, rounding
from isojax._src.numerics.loops import while_loop

# The final bisection looks this many cells to each side of the best level.
BOX_CELLS = 16


class Box(NamedTuple):
    """Ordered values below and above a point, within which a local method may move it."""

    below: Array
    above: Array


class Progress(NamedTuple):
    """The best point and bound so far.

    Attributes:
      x: The point.
      value: Its objective.
      bound: A lower bound.
      box: Where `polish` may move the point.
      rounds: The number taken.
      work: The cells in all of them.
      exact: Whether no cell that matters can be split.
      is_cramped: Whether the full search, with its whole budget, might get further.
    """

    x: Array
    value: Array
    bound: Array
    box: Box
    rounds: Array
    work: Array
    exact: Array
    is_cramped: Array

    @classmethod
    def at(cls, x: Array, value: ArrayLike, bound: ArrayLike) -> "Progress":
        """Before the first round."""
        value, bound = jnp.asarray(value, x.dtype), jnp.asarray(bound, x.dtype)
        no = jnp.array(False)
        return cls(x, value, bound, Box(x, x), jnp.int32(0), jnp.float32(0), no, no)

    def is_finished(self, tol: Array) -> Array:
        return is_within(self.value, self.bound - 2 * rounding(self.value), tol)


class _Searching(Protocol):
    @property
    def progress(self) -> Progress: ...

    @property
    def is_active(self) -> Array: ...


_S = TypeVar("_S", bound=_Searching)


def repeat(
    one_round: Callable[[_S], _S], state: _S, tol: Array, most: int, shows_progress: bool
) -> Progress:
    """Takes at most this many rounds, while the search is active and its gap is above `tol`."""

    def goes_on(state: _S) -> Array:
        return state.is_active & (state.progress.rounds < most) & ~state.progress.is_finished(tol)

    def step(state: _S) -> _S:
        state = one_round(state)
        if shows_progress:
            done = state.progress
            show_progress("round", done.rounds, done.value, done.bound, ~goes_on(state))
        return state

    return while_loop(goes_on, step, state).progress
