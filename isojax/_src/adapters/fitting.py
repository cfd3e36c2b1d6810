"""Fits the estimator's rows, turns the fit into a function, and finds the outliers."""

import inspect
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from isojax._src.adapters import guards, host_index, host_noise
from isojax._src.adapters.fitted import Curves, Layout, Surfaces
from isojax._src.adapters.host_noise import Judge
from isojax._src.adapters.host_rows import Rows
from isojax._src.adapters.optimum import Optimizer, Settings, Signs
from isojax._src.curves import blend, host_lines
from isojax._src.interface import checks
from isojax._src.interface.notices import warn
from isojax._src.losses.base import BUILDERS, Loss
from isojax._src.losses.convex import Squared
from isojax._src.losses.custom import as_loss
from isojax._src.losses.residual import Scaled
from isojax._src.regression.isotonic_regression import shortfall
from isojax._src.tables.host_codings import Floats


def _width(x: Floats) -> float:
    """The distance between the quartiles of a feature's distinct values, or 1 if it has one."""
    return 2 * float(np.ptp(np.quantile(np.unique(x) / 2, [0.25, 0.75]))) or 1.0


def _surfaces(rows: Rows, signs: Signs, fit: Floats, loss: Loss, bounds: Any) -> Surfaces:
    """The blends of the fit with a baseline, which minimizes the loss along each group's index."""
    indices, places = host_index.along(rows, signs, np.ones(len(fit), bool))
    line, _ = rows.along(places)
    solution = Optimizer(line, np.ones(1, int), Settings(bounds))(loss, line.weights)
    links = host_lines.through(line.group, line.x, solution.x, line.weights, bounds)[1]

    def of_group(some: NDArray[np.intp], index: host_index.Index, link: Any) -> blend.Blend:
        knots, first = np.unique(rows.X[some], axis=0, return_index=True)
        widths, slopes = np.array([*map(_width, knots.T)]), np.zeros((len(knots), 2))
        parts = knots, fit[some[first]], slopes, signs, widths, None, tuple(index), link
        return blend.host_finished(blend.Blend(*parts))

    return Surfaces([*map(of_group, rows.members(), indices, links.by_group())])


class Estimate(NamedTuple):
    """A fit. The first three are fields of `Fitted`, and `scale` is that of a named loss."""

    levels: Floats | None
    functions: list[Any]
    proofs: list[tuple[float, float, bool]]
    scale: Any
    judge: Judge
    is_set_aside: NDArray[np.bool_]
    is_outlier: NDArray[np.bool_]


def _options_of(model: Any) -> Collection[str]:
    """Whether the loss takes a `scale` or a `level`. It warns of an option that has no effect.

    That is no error, as a grid search passes every option with every loss.
    """
    takes: Collection[str] = ()
    shown = "a loss that is a callable"
    if not callable(model.loss):
        checks.choice("loss", model.loss, BUILDERS)
        takes, shown = inspect.signature(BUILDERS[model.loss]).parameters, f"loss={model.loss!r}"
    if "level" not in takes and not np.array_equal(model.quantile, 0.5):
        warn(f"quantile={model.quantile} has no effect with {shown}. Use loss='quantile'.")
    is_automatic = model.scale is None or (isinstance(model.scale, str) and model.scale == "auto")
    if "scale" not in takes and not is_automatic:
        warn(f"scale={model.scale} has no effect with {shown}. Name a loss that has a scale.")
    return takes


def _losses(model: Any, takes: Collection[str]) -> list[Loss]:
    """The loss at each level. A scale that the data must choose is left at 1."""
    if callable(model.loss):
        if (loss := as_loss(model.loss)).per_entry:
            raise ValueError(
                "The estimator's loss cannot have a parameter for each row, as rows are split and "
                "sorted. Use isojax.fit_curve."
            )
        return [loss]
    build = BUILDERS[model.loss]
    if "level" in takes:
        if np.ndim(model.quantile) > 1 or not np.size(model.quantile):
            raise ValueError(f"quantile must be one level or several, not {model.quantile!r}.")
        levels = model.quantile if np.ndim(model.quantile) else [model.quantile]
        return [build(checks.parameter("quantile", level, 1.0)) for level in levels]
    if "scale" not in takes:
        return [build()]
    if model.scale is None or isinstance(model.scale, str):
        checks.choice("scale, unless it is a number,", model.scale, ("auto", "cv"))
        return [build(1.0)]
    return [build(checks.parameter("scale", model.scale))]


def _warn_of_outcomes(loss: Loss, y: Floats) -> None:
    is_robust = not loss.convex and loss.least == 0
    if is_robust and len(y) > 2 and host_noise.is_binary(y) and np.ptp(y):
        warn("y is all 0 or 1, so this loss rejects the rarer outcome. Use loss='bernoulli'.")


def _settings(model: Any) -> Settings:
    bounds = checks.bounds_pair((model.y_min, model.y_max), float, ("y_min", "y_max"))
    smoothness = float(checks.non_negative("smoothness", model.smoothness))
    checks.non_negative("tol", 0.0 if model.tol is None else model.tol)
    low, high = (float(bound) if np.isfinite(bound) else None for bound in bounds)
    return Settings((low, high), smoothness, model.tol, model.max_cells, model.verbose)


def fit(model: Any, rows: Rows, layout: Layout) -> Estimate:
    """Fits the rows with the estimator's options."""
    takes, signs, settings = _options_of(model), layout.signs, _settings(model)
    checks.choice("noise", model.noise, ("constant", "local"))
    losses, is_local = _losses(model, takes), model.noise == "local"
    choice = model.scale if "scale" in takes and isinstance(model.scale, str) else None
    _warn_of_outcomes(losses[0], rows.y)

    kept: Any = np.s_[:]
    is_set_aside, scale, least_reach = np.zeros(len(rows.y), bool), None, 0.0
    if isinstance(losses[0], Scaled):
        found = guards.fit(rows, signs, guards.Scaling(losses[0], choice, is_local), settings)
        solutions, is_set_aside, kept = [found.solution], found.is_set_aside, ~found.is_ignored
        # Bounds may put all of a group's rows out of the loss's reach.
        kept |= (np.bincount(rows.group, kept) == 0)[rows.group] & ~is_set_aside
        scale = (found.scale if is_local else float(found.scale[0])) if "scale" in takes else None
        # A residual within a scale that the user has set is no outlier.
        least_reach = 0.0 if choice or is_local else losses[0].scale
    else:
        solve = Optimizer(rows, signs, settings)
        solutions = [guards.breaking_ties(solve, loss) for loss in losses]

    functions: list[Any] = []
    for loss, solution in zip(losses, solutions, strict=True):
        if not solution.converged:
            warn(shortfall(solution), ConvergenceWarning)
        own, values = rows.take(kept), solution.x[kept]
        if layout.is_line:
            lines = host_lines.through(own.group, own.x, values, own.weights, settings.bounds)
            functions.append(Curves(*lines))
        else:
            # With the outliers gone, least squares is the more accurate baseline.
            loss = Squared() if isinstance(loss, Scaled) else loss
            functions.append(_surfaces(own, signs, values, loss, settings.bounds))

    fits = np.column_stack([solution.x for solution in solutions])
    if not isinstance(kept, slice) and not kept.all():
        fits[~kept, 0] = functions[0].at(rows.group[~kept], rows.X[~kept], "linear")
    sequence: Any = np.s_[:]
    line = rows
    if not layout.is_line:
        line, sequence = rows.along(functions[0].index_at(rows.group, rows.X))
    judge = host_noise.judge_for(losses[0], line, fits[sequence], least_reach)
    is_outlier = is_set_aside.copy()
    is_outlier[sequence] |= judge.marks(line, fits[sequence])

    has_levels = "level" in takes and np.ndim(model.quantile)
    levels = np.array(model.quantile, float) if has_levels else None
    proofs = [solution[1:] for solution in solutions]
    return Estimate(levels, functions, proofs, scale, judge, is_set_aside, is_outlier)
