"""Fits a loss with a scale, after it has set aside the typos that the order cannot reject.

In one feature, those are spikes at the ends of the curve. In several, many rows have few others
above or below them. So the rows are put in line along an index, and held against a curve along it.
`host_evidence` has the rule that decides.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from isojax._src.core.orders import builders
from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves import host_lines
from isojax._src.engine.losses.base import Loss
from isojax._src.engine.losses.convex import Absolute
from isojax._src.engine.losses.residual import Scaled
from isojax._src.engine.losses.robust import Tukey
from isojax._src.estimator import cross_validation, host_evidence, host_index, host_noise
from isojax._src.estimator.host_evidence import typo_rate
from isojax._src.estimator.host_rows import Certified, Mask, Rows
from isojax._src.estimator.optimum import Optimizer, Settings, Signs

_RISING = np.ones(1, int)
# One spike may hide another, but seldom more than two do.
_MOST_FITS = 6
# The index is fitted at most so many times, each time without the typos of the last.
_INDICES = 3
# Finding outliers needs far less than the final fit's accuracy.
_SCREENING = Settings(tol=1e-4)


class Scaling(NamedTuple):
    """How the rows get their scales.

    Attributes:
      loss: The loss. If the scale is chosen, its own is ignored.
      choice: "auto" or "cv", or None for the loss's own scale.
      is_local: Whether each row's scale and weight follow the noise near it.
    """

    loss: Any
    choice: str | None
    is_local: bool

    def for_rows(self, line: Rows, median: Floats) -> tuple[Floats, Floats, Floats]:
        """The noise at each row, its scale, and its weight; for rows with one feature."""
        loss = self.loss
        if not self.is_local:
            noise = np.full(len(line.y), host_noise.overall_noise(line, median))
            scale = loss.automatic_scale * noise if self.choice else 0 * noise + loss.scale
            return noise, scale, line.weights
        noise = host_noise.at_rows(line, median, host_noise.CORE)
        relative = noise / np.exp(np.log(noise).mean())
        # A local estimate rests on few rows, and is not inflated by outliers. So a non-convex loss
        # needs twice its scale, or the loss would reject good rows.
        chosen = (1 if loss.convex else 2) * loss.automatic_scale * noise
        return noise, chosen if self.choice else loss.scale * relative, line.weights / relative**2

    def with_scale(self, scale: Floats) -> Scaled:
        return dataclasses.replace(self.loss, scale=scale if self.is_local else float(scale[0]))


class Guarded(NamedTuple):
    """A fit, which is certified for the rows that are not set aside.

    Attributes:
      solution: The fit. Its value at a row that is set aside means nothing.
      scale: Each row's scale.
      is_set_aside: The rows that the objective leaves out.
      is_ignored: Those rows, and the ones that a bounded loss rejects.
      is_doubtful: The rows that are set aside although the order shows no other typo.
    """

    solution: Certified
    scale: Floats
    is_set_aside: Mask
    is_ignored: Mask
    is_doubtful: Mask


def _median(line: Rows) -> Floats:
    """The isotonic median of rising rows, which needs no scale."""
    return Optimizer(line, _RISING, Settings())(Absolute(), line.weights).x


def _with_ties_broken(
    solve: Optimizer,
    loss: Loss,
    weights: Floats,
    solution: Certified,
    median: Floats,
    noise: Floats,
) -> Certified:
    """Of the optima that tie with a solution, one that keeps near the isotonic median.

    The rows that are far from the median are given a little less weight. The fit for those weights
    is taken if it is optimal for the true ones too.
    """
    y = solve.rows.y / 2
    is_far = np.abs(y - median / 2) > host_noise.REACH / 2 * noise
    is_followed = np.abs(y - solution.x / 2) < np.abs(y - median / 2) / 2
    if (loss.convex and not solve.settings.smoothness) or not weights[is_far & is_followed].any():
        return solution
    x = solve(loss, weights * np.where(is_far, 0.99, 1)).x
    value = solve.objective(loss, weights, x)
    is_tied = value - solution.lower_bound <= (solve.settings.tol or 1e-6) * abs(value)
    return solution._replace(x=x, value=value) if is_tied or value <= solution.value else solution


class _Screening(NamedTuple):
    """The rows to set aside, and those that the order shows to be typos."""

    is_set_aside: Mask
    is_typo: Mask


def _without_spikes(
    solve: Optimizer, loss: Loss, weights: Floats, noise: Floats
) -> tuple[Certified, _Screening]:
    """The fit to rising rows with one feature, once the spikes at its ends are set aside."""
    line, solution = solve.rows, solve(loss, weights)

    def typos(fit: Floats) -> Mask:
        return host_evidence.surprises(line, fit, noise) > host_evidence.GROSS

    rate, is_kept = typo_rate(typos(solution.x)), np.ones(len(weights), bool)
    for _ in range(_MOST_FITS - 1):
        rest = line.take(is_kept), solution.x[is_kept], noise[is_kept]
        if not (is_spike := host_evidence.spikes(*rest, rate)).any():
            break
        is_kept[is_kept] = ~is_spike
        solution = solve(loss, weights * is_kept)
    return solution, _Screening(~is_kept, typos(solution.x) & is_kept)


def _baseline(
    rows: Rows, index: Floats, is_kept: Mask, least_reach: float
) -> tuple[Floats, Floats]:
    """At each row, a robust curve along the index through the kept rows, and the noise about it."""
    line, _ = rows.take(is_kept).along(index[is_kept])
    scaling, median = Scaling(Tukey(1.0), "auto", True), _median(line)
    _, scale, weights = scaling.for_rows(line, median)
    noise = np.maximum(host_noise.at_rows(line, median), least_reach / host_noise.REACH)
    solve = Optimizer(line, _RISING, _SCREENING)
    curve = _without_spikes(solve, scaling.with_scale(scale), weights, noise)[0].x
    curves, noises = (host_lines.averaged(line.group, line.x, each) for each in (curve, noise))
    return curves.at(rows.group, index), noises.at(rows.group, index)


def _screened(solve: Optimizer, least_reach: float) -> tuple[_Screening, Floats]:
    """Screens rows with several features, and also gives their index."""
    rows, is_set_aside = solve.rows, np.zeros(len(solve.rows.y), bool)
    around = host_evidence.surroundings(rows, builders.edges(solve.order()))
    for _ in range(_INDICES):
        index = host_index.along(rows, solve.signs, ~is_set_aside)[1]
        baseline, noise = _baseline(rows, index, ~is_set_aside, least_reach)
        surprise = host_evidence.surprises(rows, baseline, noise)
        is_gross = surprise > host_evidence.GROSS
        is_typo = is_gross & host_evidence.contradicted(rows, baseline, around)
        # In many features the order compares few rows, so the blatant typos must show the others.
        rate, before = typo_rate(is_typo | is_set_aside), is_set_aside
        is_set_aside = host_evidence.strays(rows, baseline, surprise, around, rate)
        if (is_set_aside == before).all():
            break
    return _Screening(is_set_aside, is_typo), index


def _fit_rising(solve: Optimizer, scaling: Scaling, may_set_aside: bool) -> Guarded:
    rows, signs, settings = solve.rows, solve.signs, solve.settings
    is_line, index = signs.tolist() == [1], rows.x
    screening = _Screening(*np.zeros((2, len(rows.y)), bool))
    if not is_line:
        found, index = _screened(solve, 0 if scaling.choice else scaling.loss.scale)
        screening = found if may_set_aside else screening
    line, sequence = rows.along(index)
    median, as_given = _median(line), np.argsort(sequence)
    noise, scale, weights = (each[as_given] for each in scaling.for_rows(line, median))

    is_kept = ~screening.is_set_aside
    if not is_kept.all():
        solve, weights = Optimizer(rows.take(is_kept), signs, settings), weights[is_kept]
    if scaling.choice == "cv":
        loss = scaling.with_scale(scale[is_kept])
        scale = scale * cross_validation.best_multiple(solve, loss, weights, noise[is_kept])
    loss = scaling.with_scale(scale[is_kept])
    if is_line:
        noise = host_noise.at_rows(line, median)[as_given]
        if may_set_aside:
            solution, screening = _without_spikes(solve, loss, weights, noise)
        else:
            solution = solve(loss, weights)
        weights = weights * ~screening.is_set_aside
        solution = _with_ties_broken(solve, loss, weights, solution, median[as_given], noise)
    else:
        solution = solve(loss, weights)

    values, (is_set_aside, is_typo) = np.full(len(is_kept), np.nan), screening
    values[is_kept] = solution.x
    radius = scaling.with_scale(scale).rejection_radius(np.float64)
    # A penalty gives a value even to a row that the loss rejects.
    radius = np.inf if radius is None or settings.smoothness else radius
    is_ignored = is_set_aside | (np.abs(values - rows.y) >= radius)
    is_doubtful = is_set_aside & (is_typo.sum() - is_typo == 0)
    return Guarded(solution._replace(x=values), scale, is_set_aside, is_ignored, is_doubtful)


def fit(
    rows: Rows, signs: Signs, scaling: Scaling, settings: Settings, may_set_aside: bool
) -> Guarded:
    """The guarded fit. Mirrored rows give the mirrored fit, whichever optima tie.

    For that, the rows are first turned so that the fit rises, and `y` has its longer tail above.
    """
    halves = np.sort(rows.y / 2)
    side = 1 if np.sum(halves / len(halves)) >= np.median(halves) else -1
    rows, step = rows._replace(y=side * rows.y), 1
    if (side * signs).tolist() == [-1]:
        rows, step = rows.turned(), -1
    else:
        rows = rows._replace(X=rows.X * np.where(signs == 0, 1, side * signs))
    solve = Optimizer(rows, np.abs(signs), settings if side > 0 else settings.mirrored())
    found = _fit_rising(solve, scaling, may_set_aside)
    solution = found.solution._replace(x=side * found.solution.x[::step])
    by_row: list[np.ndarray] = [each[::step] for each in found[1:]]
    return Guarded(solution, *by_row)


def breaking_ties(solve: Optimizer, loss: Loss) -> Certified:
    """The optimum for a loss with no scale. In one feature, it follows no typo that it need not."""
    rows, signs = solve.rows, solve.signs
    solution = solve(loss, rows.weights)
    if (loss.convex and not solve.settings.smoothness) or signs.tolist() not in ([1], [-1]):
        return solution
    median = signs[0] * _median(rows._replace(y=signs[0] * rows.y))
    noise = host_noise.at_rows(rows, median)
    return _with_ties_broken(solve, loss, rows.weights, solution, median, noise)
