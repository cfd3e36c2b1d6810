"""What both searches share: the best point and bound so far, and the loop that improves them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface.solution import is_within, rounding
from isojax._src.core.numerics.callbacks import show_progress
from isojax._src.core.numerics.loops import while_loop

# At the end, the best point may be moved by this many cells to either side, to make it stationary.
BRACKET_CELLS = 16


class Bracket(NamedTuple):
    """Ordered values below and above a point, within which a local method may move it."""

    below: Array
    above: Array


class Progress(NamedTuple):
    """The best point and bound so far.

    Attributes:
      x: A feasible point.
      value: Its objective, or infinity if it is only a placeholder.
      bound: A lower bound on the optimum.
      bracket: Where `polish` may move the point.
      rounds: The number of rounds taken, by both searches.
      is_open: Whether the gap is still above the tolerance.
      is_at_floats: Whether the levels that matter are neighbouring floats, so that no cell can be
        split.
    """

    x: Array
    value: Array
    bound: Array
    bracket: Bracket
    rounds: Array
    is_open: Array
    is_at_floats: Array

    @classmethod
    def at(cls, x: Array, value: ArrayLike, bound: ArrayLike, tol: Array) -> "Progress":
        """The progress before the first round."""
        value, bound = jnp.asarray(value, x.dtype), jnp.asarray(bound, x.dtype)
        no = jnp.array(False)
        return cls(x, value, bound, Bracket(x, x), jnp.int32(0), no, no).judged(tol)

    @property
    def least_magnitude(self) -> Array:
        """The least absolute value that the optimum can have."""
        return jnp.maximum(jnp.maximum(self.bound, -self.value), 0)

    @property
    def ordinary_error(self) -> Array:
        """The rounding of a sum like the objective, for which the reported bound allows anyway."""
        return rounding(self.least_magnitude) / 8

    def judged(self, tol: Array) -> "Progress":
        """Updates `is_open`, with headroom for the rounding that the reported bound allows for."""
        is_closed = is_within(self.value, self.bound - 2 * rounding(self.value), tol)
        return self._replace(is_open=~is_closed)


class _Searching(Protocol):
    @property
    def progress(self) -> Progress: ...

    @property
    def can_go_on(self) -> Array: ...


_S = TypeVar("_S", bound=_Searching)


def repeat(
    one_round: Callable[[_S], _S], state: _S, tol: Array, max_rounds: int, shows_progress: bool
) -> Progress:
    """Takes at most `max_rounds` more rounds, while the gap is open and the search can go on."""
    last_round = state.progress.rounds + max_rounds

    def goes_on(state: _S) -> Array:
        return state.can_go_on & state.progress.is_open & (state.progress.rounds < last_round)

    def step(state: _S) -> _S:
        state = one_round(state)
        progress = state.progress._replace(rounds=state.progress.rounds + 1).judged(tol)
        state = state._replace(progress=progress)  # type: ignore[attr-defined]
        if shows_progress:
            show_progress("round", progress.rounds, progress.value, progress.bound, ~goes_on(state))
        return state

    return while_loop(goes_on, step, state).progress
