"""Host code that says which rows are outliers from a fit, for `outliers_` and the display."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves.host_lines import Lines
from isojax._src.engine.losses.base import Loss
from isojax._src.engine.losses.convex import Poisson
from isojax._src.estimator import host_noise
from isojax._src.estimator.host_rows import Rows

# Where the variance is known, an outlier lies this many standard deviations away. An estimated
# noise gets more of them, as the estimate is itself noisy, and real noise has longer tails.
_KNOWN_DEVIATIONS = 3


class Judge(NamedTuple):
    """Says which rows are outliers. Its lines run along the one feature, or else along the index.

    Attributes:
      kind: "residual"; "poisson" or "bernoulli", which have a variance of their own; or "none".
      reach: The logarithm of the greatest residual of a row that is no outlier.
      shift: The median residual of a convex loss. Outliers pull such a fit away from the other
        rows, which must not be marked for that.
    """

    kind: str
    reach: Lines | None = None
    shift: Lines | None = None

    @np.errstate(over="ignore", invalid="ignore")
    def marks(self, rows: Rows, fit: Floats) -> NDArray[np.bool_]:
        """`fit` has a column for each level. With several, the distance from their band counts."""
        is_outlier, residuals = np.zeros(len(fit), bool), _residuals(rows.y, fit)
        if self.reach is None:
            return is_outlier
        if self.kind == "residual":
            # Most rows are within the least reach, and need no closer look.
            farthest = 0 if self.shift is None else np.abs(self.shift.values).max()
            some = np.flatnonzero(np.abs(residuals) > np.exp(self.reach.values.min()) - farthest)
            points = rows.group[some], rows.x[some]
            shift = 0 if self.shift is None else self.shift.at(*points)
            is_outlier[some] = np.abs(residuals[some] - shift) > np.exp(self.reach.at(*points))
            return is_outlier
        shift = 0 if self.shift is None else self.shift.at(rows.group, rows.x)
        means = np.stack([fit[:, 0], fit[:, 0] + shift])
        deviance = special.kl_div(rows.y, means)
        if self.kind == "bernoulli":
            deviance += special.kl_div(1 - rows.y, 1 - means)
        # The weight of a rate or a proportion is its number of trials. A count's weight is not.
        trials = 1 if self.kind == "poisson" and is_whole(rows.y) else rows.weights
        return 2 * trials * deviance.min(axis=0) > _KNOWN_DEVIATIONS**2


def is_whole(y: Floats) -> bool:
    return not (y[:64] % 1 > 0).any() and not (y % 1 > 0).any()


def is_binary(y: Floats) -> bool:
    return bool(((y == 0) | (y == 1)).all())


def _residuals(y: Floats, fit: Floats) -> Floats:
    return y - (fit[:, 0] if fit.shape[1] == 1 else np.clip(y, fit.min(axis=1), fit.max(axis=1)))


@np.errstate(all="ignore")
def judge_for(loss: Loss, rows: Rows, fit: Floats, least_reach: float) -> Judge:
    """The judge of a fit to rows with one feature."""
    if is_binary(rows.y):
        return Judge("none")
    curve, shift = fit[:, fit.shape[1] // 2], None
    if loss.convex:
        near = host_noise.neighbourhoods(rows.group, rows.group[-1] + 1)
        residuals = np.sort(near.gather((rows.y - curve)[host_noise.shuffled(rows)]), axis=1)
        each = np.arange(len(residuals))
        low, high = (residuals[each, (near.size - side) // 2] for side in (1, 0))
        medians = np.nan_to_num(low / 2 + high / 2)
        shift, curve = near.lines(rows.x, medians), curve + near.spread(medians)
    noise = host_noise.local_noise(rows, curve)
    # Whole numbers may be off by one, however seldom that happens nearby.
    least = np.log(max(least_reach, 1.5 * is_whole(rows.y)))
    reach = noise._replace(values=np.maximum(noise.values + np.log(host_noise.REACH), least))
    shift = shift if fit.shape[1] == 1 else None
    return Judge(loss.recipe()[0] if isinstance(loss, Poisson) else "residual", reach, shift)
