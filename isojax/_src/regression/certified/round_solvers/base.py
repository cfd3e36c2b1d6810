"""What the general search asks of the object that solves its rounds."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.levels.chunks import TILE
from isojax._src.regression.certified import split_rules
from isojax._src.regression.certified.budget import Budget
from isojax._src.regression.certified.progress import Progress
from isojax._src.regression.certified.tabulate import Resolution, Tabulation
from isojax._src.regression.certified.windows import Windows, overlapping
from isojax._src.regression.problem import Problem


class Narrowed(NamedTuple):
    """The answer to a round's three problems, as a level of the table for each node.

    Attributes:
      first: The lowest level of a window that still holds an optimum.
      last: The highest level of that window.
      best: The level in the minimizer of the lowered problem.
      is_solved: False if the problems were too large to solve. The levels then mean nothing.
      error: The most that rounding in the tilted problems may have cost the optimum in the windows.
      work: What the minimum cuts have cost, as a number of cells.
    """

    first: Array
    last: Array
    best: Array
    is_solved: Array
    error: Array | float = 0.0
    work: Array | float = 0.0


@dataclasses.dataclass(frozen=True)
class RoundSolver(abc.ABC):
    """A way to solve the tilted problems and the lowered one. It is static under `jit`.

    The defaults are right for a problem that has no penalty, or one with a kink.
    """

    budget: Budget
    # Whether components are independent, so that one can leave the search before the others.
    freezes_components: ClassVar[bool] = True

    @abc.abstractmethod
    def empty_destination(self, problem: Problem) -> Any:
        """The arrays into which `narrow` puts the slopes of the cells."""

    @abc.abstractmethod
    def narrow(
        self,
        problem: Problem,
        windows: Windows,
        resolution: Resolution,
        memory: Tabulation,
        max_work: Array,
    ) -> tuple[Narrowed, Tabulation]:
        """Solves the three problems. The memory comes back with the priority of each cell.

        A method whose time does not follow the number of cells gives up after `max_work`.
        """

    def empty_memory(self, problem: Problem) -> Tabulation:
        """The working arrays of `narrow`, which every round uses again."""
        priority = jnp.zeros(self.budget.table + TILE, jnp.int8)
        return Tabulation(self.empty_destination(problem), priority, jnp.array(True))

    def prune(
        self,
        problem: Problem,
        windows: Windows,
        resolution: Resolution,
        narrowed: Narrowed,
        memory: Tabulation,
        slack: Array,
    ) -> tuple[Narrowed, Tabulation]:
        """Narrows further, knowing that an optimum is within `slack` of the lowered minimum."""
        return narrowed, memory

    def components(self, problem: Problem, narrowed: Narrowed) -> Array:
        """A label for each node. Nodes with different labels need not share their levels."""
        return overlapping(problem.graph, narrowed.first, narrowed.last)

    def lowered_penalty(
        self, problem: Problem, windows: Windows, resolution: Resolution, narrowed: Narrowed
    ) -> ArrayLike:
        """The penalty's part of the lowered problem, at the best levels."""
        return problem.penalty.total(
            problem.graph, jnp.take(windows.table, narrowed.best, mode="clip")
        )

    def limits_for_penalty(
        self, problem: Problem, progress: Progress, tol: Array, x: Array
    ) -> tuple[Array, Array]:
        """The fields `fine` and `affordable` of the resolution that follows a round at `x`."""
        return (jnp.full_like(progress.value, jnp.inf),) * 2

    def split_terms(self, problem: Problem) -> split_rules.Terms:
        """How the rules for splitting cells apply to this problem."""
        return split_rules.ordinary_terms(problem, self.budget)

    def further_work(self, problem: Problem, windows: Windows) -> ArrayLike:
        """What a round in these windows costs beyond its cells, as a number of cells."""
        return 0.0
