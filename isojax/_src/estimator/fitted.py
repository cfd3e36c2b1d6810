"""What an estimator has learned: a monotone function for each group of rows and each level."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from isojax._src.core.interface import checks, notices
from isojax._src.core.interface.solution import Solution
from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves import blend
from isojax._src.engine.curves.curve import Curve, Surface, uncrossed
from isojax._src.engine.curves.host_lines import Indices, Lines
from isojax._src.estimator.host_index import Index

# For each column: 1 if the fit rises with it, -1 if it falls, 0 if it is free, and None if the
# column only groups the rows.
Directions = tuple[int | None, ...]
_STORED_WITHOUT = "This estimator was stored without what interpolation={!r} needs. Call fit again."


class Layout(NamedTuple):
    """What each column of the encoded table is for."""

    directions: Directions

    @property
    def is_group(self) -> NDArray[np.bool_]:
        return np.array([direction is None for direction in self.directions])

    @property
    def signs(self) -> NDArray[np.integer]:
        """The directions of the `features`."""
        return np.array([each for each in self.directions if each is not None] or [1])

    @property
    def is_line(self) -> bool:
        """Whether each group's function is a monotone curve in one feature."""
        return self.signs.tolist() in ([1], [-1])

    def features(self, X: Floats) -> Floats:
        """The columns that do not group the rows, or one constant column if there is none."""
        if not self.is_group.any():
            return X
        return np.zeros((len(X), 1)) if self.is_group.all() else X[:, ~self.is_group]


def members_of(group: Indices, count: int) -> list[Indices]:
    """The numbers of the rows in each group, in their present sequence."""
    sequence = np.argsort(group, kind="stable")
    return np.split(sequence, np.searchsorted(group[sequence], np.arange(count)))[1:]


class Curves(NamedTuple):
    """One level's functions of one feature.

    Both kinds of knots are kept, so that `interpolation` may change without another fit. The first
    release stored only one kind.
    """

    plain: Lines | None
    centred: Lines | None

    def lines(self, interpolation: str) -> Lines:
        if (lines := self.centred if interpolation == "centered" else self.plain) is None:
            raise ValueError(_STORED_WITHOUT.format(interpolation))
        return lines

    def thresholds(self, interpolation: str) -> list[tuple[Floats, Floats]]:
        return self.lines(interpolation).by_group()

    def at(self, group: Indices, X: Floats, interpolation: str) -> Floats:
        return self.lines(interpolation).at(group, X[:, 0], interpolation == "step")


class Surfaces(NamedTuple):
    """One level's functions of several features, with a blend for each group.

    Older releases had no baseline, so a blend from one has only its knots, values and signs.
    """

    blends: list[blend.Blend]

    def thresholds(self, interpolation: str) -> list[tuple[Floats, Floats]]:
        if interpolation == "linear" and self.blends[0].link is None:
            raise ValueError(_STORED_WITHOUT.format(interpolation))
        return [(each.knots, each.values) for each in self.blends]

    def _by_group(self, function: Callable[..., Floats], group: Indices, X: Floats) -> Floats:
        found = np.zeros(len(X))
        for each, rows in zip(self.blends, members_of(group, len(self.blends)), strict=True):
            if len(rows):
                found[rows] = function(each, X[rows])
        return found

    def index_at(self, group: Indices, X: Floats) -> Floats:
        if self.blends[0].index is None:
            return np.zeros(len(X))
        return self._by_group(lambda each, rows: Index(*each.index).at(rows), group, X)

    def at(self, group: Indices, X: Floats, how: str) -> Floats:
        # Numba takes about a second to load, which an estimator of one feature should not pay.
        from isojax._src.engine.curves import host_blend

        self.thresholds(how)
        if how == "linear":
            return self._by_group(host_blend.values_at, group, X)
        return self._by_group(
            functools.partial(host_blend.extension_at, step=how == "step"), group, X
        )


class Fitted(NamedTuple):
    """The functions, on the encoded table.

    Attributes:
      directions: The direction of each column.
      low: The least training value of each column.
      high: The greatest training value of each column.
      keys: For each group, its codes in the columns that have no direction.
      levels: The quantiles or expectiles, if a sequence of them was asked for.
      functions: The functions of each level.
      proofs: For each level, the value, the lower bound and whether the fit converged.
    """

    directions: Directions
    low: Floats
    high: Floats
    keys: Floats
    levels: Floats | None
    functions: list[Any]
    proofs: list[tuple[float, float, bool]]

    @property
    def layout(self) -> Layout:
        return Layout(self.directions)

    def group_of(self, X: Floats) -> Indices:
        """The group of each row, or -1 if it is in none."""
        if not self.keys.size:
            return np.zeros(len(X), int)
        stacked = np.r_[self.keys, np.nan_to_num(X[:, self.layout.is_group], nan=-1)]
        _, first, kind = np.unique(stacked, axis=0, return_index=True, return_inverse=True)
        group = first[kind.ravel()[len(self.keys) :]]
        return np.where(group < len(self.keys), group, -1)

    def _ranks(self) -> Indices:
        """Each level's rank among the levels. Sorting the columns keeps each of them monotone."""
        return np.argsort(np.argsort(self.levels))  # type: ignore[arg-type]

    def values(self, X: Floats, interpolation: str) -> Floats:
        """A column for each level, with the rows clipped to the range. It is NaN in no group."""
        group, points = self.group_of(X), self.layout.features(np.clip(X, self.low, self.high))
        columns = [each.at(group.clip(0), points, interpolation) for each in self.functions]
        found = columns[0][:, None]
        if self.levels is not None:
            found = np.sort(columns, axis=0)[self._ranks()].T
        return np.where(group[:, None] < 0, np.nan, found) if self.keys.size else found

    def positions(self, X: Floats) -> Floats:
        """Where each row lies along the curve: its one feature, or else its additive index."""
        points = self.layout.features(X)
        if self.layout.is_line:
            return points[:, 0]
        return self.functions[0].index_at(self.group_of(X), points)

    def to_jax(self, interpolation: str, offsets: list[float]) -> Callable[..., jax.Array]:
        """The function of the columns plus their `offsets`."""
        if self.keys.size:
            raise ValueError("to_jax takes no column that groups the rows. Fit each group apart.")
        functions = [self._function(i, interpolation, offsets) for i in range(len(self.proofs))]
        if self.levels is None:
            return functions[0]
        return jax.tree_util.Partial(uncrossed, functions, self._ranks())

    def _function(self, level: int, how: str, offsets: list[float]) -> Callable[..., jax.Array]:
        ((exact, fit),) = self.functions[level].thresholds(how)
        knots = jnp.asarray(checks.real_array("X", exact + offsets))
        values = jnp.asarray(checks.real_array("y", fit))
        low, high = (jnp.asarray(end + offsets, knots.dtype) for end in (self.low, self.high))
        function: Callable[..., jax.Array]
        if self.layout.is_line:
            value, lower_bound, converged = self.proofs[level]
            bound = np.asarray(jnp.asarray(lower_bound))
            if float(bound) > lower_bound:
                bound = np.nextafter(bound, bound.dtype.type(-np.inf))
            proof = map(jnp.asarray, (value, bound, converged, 1))
            function = Curve(knots, values, low[0], Solution(values, *proof), how == "step")
        elif how == "linear":
            own, largest = self.functions[level].blends[0], jnp.finfo(knots.dtype).max
            index = own.index[0] + offsets, own.index[1]
            rest = own.slopes.clip(max=largest), own.signs, own.widths, (low, high), index, own.link
            rest = jax.tree.map(lambda array: jnp.asarray(array, knots.dtype), rest)
            function = blend.Blend(knots, values, *rest)
        else:
            signs = jnp.asarray(self.layout.signs, knots.dtype)
            function = Surface(knots, values, signs, (low, high), how == "step")
        if notices.merges(exact, rounded := np.asarray(knots)):
            with jax.core.eval_context():
                notices.warn_if_changed("X", fit, np.asarray(function(rounded)), knots.dtype)
        return function
