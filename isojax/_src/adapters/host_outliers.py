"""Host code that judges each row by the noise near it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from isojax._src.adapters import host_noise
from isojax._src.adapters.host_noise import Field
from isojax._src.losses.base import Loss
from isojax._src.losses.deviances import Poisson
from isojax._src.tables.host_codings import Floats

# An outlier lies this many standard deviations away. An estimated noise gets more of them than a
# known variance does, as the estimate is itself noisy, and real noise has longer tails.
_KNOWN_DEVIATIONS, _ESTIMATED_DEVIATIONS = 3, 4
# The noise is estimated again this many times, from the residuals that are no outliers.
_PASSES = 4


class Judge(NamedTuple):
    """Says which rows of one group are outliers.

    Attributes:
      kind: "residual"; "poisson" or "bernoulli", which have a variance of their own; or "none".
      reach: The greatest residual of a row that is no outlier.
      shift: At the anchors of `reach`, the median residual of a convex loss. Outliers pull such a
        fit away from the other rows, which must not be marked for that.
    """

    kind: str
    reach: Field | None = None
    shift: Floats | None = None

    def marks(self, X: Floats, y: Floats, weights: Floats, fit: Floats) -> NDArray[np.bool_]:
        """`fit` has a column for each level. With several, the distance from their band counts."""
        if self.reach is None:
            return np.zeros(len(y), bool)
        shift = 0 if self.shift is None else self.reach.between(self.shift, X)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.kind == "residual":
                return np.abs(_residuals(y, fit) - shift) > self.reach.at(X)
        means = np.stack([fit[:, 0], fit[:, 0] + shift])
        deviance = special.kl_div(y, means)
        if self.kind == "bernoulli":
            deviance += special.kl_div(1 - y, 1 - means)
        # The weight of a rate or a share is its number of trials. That of a count is not.
        trials = 1 if self.kind == "poisson" and _is_whole(y) else weights
        return 2 * trials * deviance.min(axis=0) > _KNOWN_DEVIATIONS**2


def marks(judges: list[Judge], members: list[Any], *columns: Floats) -> NDArray[np.bool_]:
    """Lets each group's judge mark its `members`. The `columns` are those of `Judge.marks`."""
    is_outlier = np.zeros(len(columns[0]), bool)
    for judge, rows in zip(judges, members, strict=True):
        is_outlier[rows] = judge.marks(*(column[rows] for column in columns))
    return is_outlier


def _is_whole(y: Floats) -> bool:
    return not (y[:64] % 1 > 0).any() and not (y % 1 > 0).any()


def is_binary(y: Floats) -> bool:
    return bool(((y == 0) | (y == 1)).all())


def _residuals(y: Floats, fit: Floats) -> Floats:
    return y - (fit[:, 0] if fit.shape[1] == 1 else np.clip(y, fit.min(axis=1), fit.max(axis=1)))


def judge_for(
    loss: Loss, rows: tuple[Floats, Floats], fit: Floats, noise: Field, least_reach: float
) -> Judge:
    """The judge of a fit to the rows of one group, which are sorted by their features.

    The `noise` from neighbours' differences withstands much dirt, but is itself noisy, and ignores
    skew. So it is only the start for a mean square of the residuals that are not far beyond it.
    """
    X, y = rows
    if is_binary(y):
        return Judge("none")
    field, members = host_noise.neighbourhoods(X)
    unit, shift, each = noise.at(field.anchors), None, members.ravel()
    with np.errstate(all="ignore"):
        residuals = _residuals(y[each], fit[each]).reshape(members.shape)
        if loss.convex and fit.shape[1] == 1:
            shift = np.nan_to_num(np.median(residuals, axis=1))
            residuals -= shift[:, None]
        squares, variance = (residuals / unit[:, None]) ** 2, np.ones(len(unit))
        for _ in range(_PASSES):
            is_kept = squares < _ESTIMATED_DEVIATIONS**2 * variance[:, None]
            mean = squares.sum(axis=1, where=is_kept) / is_kept.sum(axis=1).clip(1)
            # A fit lies nearer to its own rows than the truth does, so the start is a floor.
            variance = np.maximum(mean, 1)
        # Whole numbers may be off by one, however seldom that happens nearby.
        least = np.log(max(least_reach, 1.5 * _is_whole(y)))
    logarithms = np.log(unit) + np.log(_ESTIMATED_DEVIATIONS**2 * variance) / 2
    kind = loss.recipe()[0] if isinstance(loss, Poisson) else "residual"
    return Judge(kind, field._replace(logarithms=np.maximum(logarithms, least)), shift)
