"""The least share of each kind of harsh problem that must converge.

A bound of `-inf` is never false, so a fault can pass every other check and only make fits give up.
Each floor lies under the share of the hardest settings of its kind that were measured.
"""

import math

from scipy import special

import harsh
import harsh_losses
import harsh_minimize
import harsh_unimodal

CONVEX = ("squared", "absolute", "quantile", "expectile", "huber")
# For a convex loss or another, and for each kind of penalty: the floor with the default number of
# cells, and the floor when starved of cells.
REGRESSION = {
    (True, "none"): (0.99, 0.99),
    (True, "kink"): (0.99, 0.99),
    (True, "quadratic"): (0.9, 0.45),
    (False, "none"): (0.9, 0.75),
    (False, "kink"): (0.9, 0.25),
    (False, "quadratic"): (0.75, 0.08),
}
# The most that a check may fail by chance, if the true share is at its floor.
CHANCE = 1e-5


def floor_of(setting):
    match setting:
        case harsh.Setting(loss=loss, penalty=penalty):
            edges = {"": "none", "quadratic": "quadratic"}.get(penalty, "kink")
            # With a quadratic penalty, a user's convex loss is searched like any other.
            is_convex = loss in CONVEX or (loss == "convex" and edges != "quadratic")
            return REGRESSION[is_convex, edges][setting.starved]
        case harsh_minimize.Setting():
            return 0.93 if setting.on_grid else 0.35
        case harsh_unimodal.Setting():
            return 0.98
        case harsh_losses.Setting():
            # Many composed losses have no minimum unless there are bounds.
            return 0.6 if setting.bounded else 0.3
    raise TypeError(f"{setting!r} has no floor.")


def require_share(setting, share, count):
    """Fails if the mean of `count` independent results in [0, 1] is too low to be chance.

    By Hoeffding's inequality, that chance is at most exp(-count * divergence), so a short run fails
    only on a large drop, and a long one on a small drop too.
    """
    floor = floor_of(setting)
    divergence = special.rel_entr([share, 1 - share], [floor, 1 - floor]).sum()
    if share < floor and count * divergence > -math.log(CHANCE):
        raise AssertionError(
            f"Only {share:.1%} of {count:,} converged, under the floor of {floor:.0%}: {setting}"
        )
