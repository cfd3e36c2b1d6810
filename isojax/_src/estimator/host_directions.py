"""Host code that reads the estimator's `increasing`, or chooses it from the data."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from isojax._src.core.interface.notices import warn
from isojax._src.core.tables import host_columns
from isojax._src.core.tables.host_codings import Floats
from isojax._src.estimator.fitted import Directions
from isojax._src.estimator.host_index import centred_ranks

# A direction that was given is tested on at most this many rows. Among many more, even a faint
# trend against it would be significant.
_MOST_ROWS = 500
# The standard errors at which a correlation is told from zero: for 95%, and for 99.9%.
_SURE, _CLEAR = 1.96, 3.3
# Reweighted least squares settles the signs within this many steps.
_STEPS = 20


def _in_sequence(increasing: Any, names: Sequence[Hashable] | None) -> Any:
    """The directions in the sequence of the columns, if they were given by name."""
    is_named = names is not None and any(isinstance(name, str) for name in names)
    # A pandas series is read by position, unless both it and the columns have names.
    keys = list(increasing.keys()) if hasattr(increasing, "keys") else []
    has_names = is_named and any(isinstance(key, str) for key in keys)
    if not (has_names or isinstance(increasing, Mapping)):
        return increasing
    if names is None:
        raise ValueError("increasing has names, but X has none. Pass a data frame, or a list.")
    if set(keys) != set(names):
        unknown, missing = ([k for k in a if k not in b] for a, b in ((keys, names), (names, keys)))
        raise ValueError(
            f"increasing must name each column of X, but it lacks {missing} and has the unknown "
            f"{unknown}. Give each a direction, or None for a column that only groups the rows."
        )
    return [increasing[name] for name in names]


def _read(direction: object) -> int | str | None:
    """One direction as 1, -1, 0, "auto" or None. False is -1, although Python takes it for 0."""
    if direction is None or (isinstance(direction, str) and direction == "auto"):
        return direction
    value = np.asarray(direction)
    if value.shape == () and value.dtype == bool:
        return 1 if value else -1
    if value.shape == () and value.dtype.kind in "iuf" and value in (1, -1, 0):
        return int(value)
    raise ValueError(
        f"increasing must be a direction, or one per column, but it holds {direction!r}. Give each "
        "column True or 1, False or -1, 'auto', 0 if it is free, or None if it groups the rows."
    )


def given(increasing: object, names: Sequence[Hashable] | None) -> list[int | str | None] | None:
    """The directions as a list, if there is one for each column."""
    host_columns.refuse_masked("increasing", increasing)
    listed = _in_sequence(increasing, names)
    return [*map(_read, listed)] if np.ndim(listed) == 1 else None


def _partial_correlations(X: Floats, y: Floats, weights: Floats, keys: Floats) -> Floats:
    """The rank correlation of each column with `y`, once the other columns are allowed for.

    For one column it is Spearman's. For several, a row that the regression among the ranks misses
    by far counts for less. Rows with equal `keys` form a group, and only the differences within
    groups count. A column that is constant gets zero.
    """
    weights, group = weights / weights.max(), np.zeros(len(y), int)
    ranks = np.column_stack([centred_ranks(column, weights) for column in (*X.T, y)])
    if keys.size:
        group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    robust, tiny = weights, np.finfo(float).tiny
    for _ in range(_STEPS):
        fractions = robust / np.bincount(group, robust)[group]
        means = np.column_stack([np.bincount(group, fractions * r)[group] for r in ranks.T])
        centred = ranks - means
        gram = centred.T @ (robust[:, None] * centred) / robust.sum()
        # The ridge shares an effect evenly among columns that have the same ranks.
        inverse = np.linalg.inv(gram + 1e-10 * np.eye(len(gram)))
        if X.shape[1] == 1:
            break
        residuals = centred @ inverse[-1]
        # These are Cauchy's weights, at 95% of the efficiency of least squares on normal noise.
        scale = 3.5 * np.median(np.abs(residuals)) + tiny**0.25
        robust = weights / (1 + (residuals / scale) ** 2)
    found = -inverse[-1, :-1] / np.sqrt(np.diag(inverse)[:-1] * inverse[-1, -1])
    return np.where(np.abs(found) < 1e-9, 0, found)


def directions(
    increasing: object, names: Sequence[Hashable] | None, X: Floats, y: Floats, weights: Floats
) -> Directions:
    """The direction of each column of these rows. It warns of one that the data do not bear out."""
    if (listed := given(increasing, names)) is None:
        if increasing is None:
            raise ValueError("increasing is None, but only a column of a list can group the rows.")
        listed = [_read(increasing)] * X.shape[1]
    if len(listed) != X.shape[1]:
        raise ValueError(
            f"increasing must be a direction, or one per column ({X.shape[1]} here), not "
            f"{increasing!r}."
        )
    is_group = np.array([each is None for each in listed])
    is_automatic = np.array([each == "auto" for each in listed])[~is_group]
    signs = np.array([0 if each == "auto" else each for each in listed if each is not None], int)
    if is_group.all():
        return (None,) * len(listed)

    rows: slice | np.ndarray = np.s_[:]
    if not is_automatic.any() and len(y) > _MOST_ROWS and not is_group.any():
        rows = np.random.default_rng(0).choice(len(y), _MOST_ROWS, replace=False)
    X, keys = X[rows][:, ~is_group], X[rows][:, is_group]
    correlations = _partial_correlations(X, y[rows], weights[rows], keys)
    # By Fisher's transformation, with a degree of freedom for each further column and group.
    freedom = len(X) - 1 - X.shape[1] - (len(np.unique(keys, axis=0)) if keys.size else 1)
    columns = np.array(names or range(len(listed)), object)[~is_group]
    if freedom > 0:
        is_unsure = is_automatic & (np.abs(correlations) < np.tanh(_SURE / freedom**0.5))
        is_against = signs * correlations < -np.tanh(_CLEAR / min(freedom, _MOST_ROWS) ** 0.5)
        if is_unsure.any():
            warn(
                "Confidence interval of the Spearman correlation coefficient spans zero in columns "
                f"{columns[is_unsure].tolist()}, so increasing='auto' may be wrong. Pass the "
                "direction."
            )
        if is_against.any():
            warn(
                f"y clearly runs against the direction of columns {columns[is_against].tolist()}, "
                "so the fit cannot follow it there. Change increasing, or pass increasing='auto'."
            )
    chosen = iter(np.where(is_automatic, np.where(correlations < 0, -1, 1), signs).tolist())
    return tuple(None if each is None else next(chosen) for each in listed)
