"""Fits the estimator's rows, turns the fit into a function, and finds the outliers."""

import inspect
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from isojax._src.core.interface import checks
from isojax._src.core.interface.notices import warn
from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves import host_lines
from isojax._src.engine.losses.base import BUILDERS, Loss
from isojax._src.engine.losses.convex import Squared
from isojax._src.engine.losses.custom import as_loss
from isojax._src.engine.losses.residual import Scaled
from isojax._src.engine.regression.isotonic_regression import shortfall
from isojax._src.estimator import guards, host_outliers, surfaces
from isojax._src.estimator.fitted import Curves, Layout, Surfaces
from isojax._src.estimator.host_outliers import Judge
from isojax._src.estimator.host_rows import Mask, Rows
from isojax._src.estimator.optimum import Optimizer, Settings

if TYPE_CHECKING:
    from isojax._src.estimator.estimator import IsotonicRegressor


class Estimate(NamedTuple):
    """A fit. The first three are fields of `Fitted`, and `scale` is that of a named loss.

    `find_outliers` gives the judge and its marks. That takes as long as a small fit itself, so it
    is left until they are needed.
    """

    levels: Floats | None
    functions: list[Curves | Surfaces]
    proofs: list[tuple[float, float, bool]]
    scale: Floats | float | None
    is_set_aside: Mask
    is_doubtful: Mask
    find_outliers: Callable[[], tuple[Judge, Mask]]


def _options_of(model: "IsotonicRegressor") -> Collection[str]:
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


def _losses(model: "IsotonicRegressor", takes: Collection[str]) -> list[Loss]:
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
    if is_robust and len(y) > 2 and host_outliers.is_binary(y) and np.ptp(y):
        warn("y is all 0 or 1, so this loss rejects the rarer outcome. Use loss='bernoulli'.")


def _settings(model: "IsotonicRegressor") -> Settings:
    bounds = checks.bounds_pair((model.y_min, model.y_max), float, ("y_min", "y_max"))
    smoothness = float(checks.non_negative("smoothness", model.smoothness))
    checks.non_negative("tol", 0.0 if model.tol is None else model.tol)
    low, high = (float(bound) if np.isfinite(bound) else None for bound in bounds)
    return Settings((low, high), smoothness, model.tol, model.max_cells, model.verbose)


def fit(model: "IsotonicRegressor", table: Rows, layout: Layout, is_used: Mask) -> Estimate:
    """Fits the rows with the estimator's options, in those features that are used."""
    takes, settings = _options_of(model), _settings(model)
    rows = table if is_used.all() else table._replace(X=table.X[:, is_used])
    signs = layout.signs[is_used]
    checks.instance("set_aside", model.set_aside, bool | np.bool_, "be True or False")
    checks.choice("noise", model.noise, ("constant", "local"))
    losses, is_local = _losses(model, takes), model.noise == "local"
    choice = model.scale if "scale" in takes and isinstance(model.scale, str) else None
    _warn_of_outcomes(losses[0], rows.y)

    kept: Any = np.s_[:]
    is_set_aside = is_doubtful = np.zeros(len(rows.y), bool)
    scale, least_reach = None, 0.0
    if isinstance(losses[0], Scaled):
        scaling = guards.Scaling(losses[0], choice, is_local)
        found = guards.fit(rows, signs, scaling, settings, model.set_aside)
        solutions, kept = [found.solution], ~found.is_ignored
        is_set_aside, is_doubtful = found.is_set_aside, found.is_doubtful
        # Bounds may put all of a group's rows out of the loss's reach.
        kept |= (np.bincount(rows.group, kept) == 0)[rows.group] & ~is_set_aside
        scale = (found.scale if is_local else float(found.scale[0])) if "scale" in takes else None
        # A residual within a scale that the user has set is no outlier.
        least_reach = 0.0 if choice or is_local else losses[0].scale
    else:
        solve = Optimizer(rows, signs, settings)
        solutions = [guards.breaking_ties(solve, loss) for loss in losses]

    functions: list[Any] = []
    fits = np.column_stack([solution.x for solution in solutions])
    for level, (loss, solution) in enumerate(zip(losses, solutions, strict=True)):
        if not solution.converged:
            warn(shortfall(solution), ConvergenceWarning)
        own, values = table.take(kept), solution.x[kept]
        if layout.is_line:
            lines = host_lines.through(own.group, own.x, values, own.weights, settings.bounds)
            functions.append(Curves(*lines))
        else:
            # With the outliers gone, least squares is the more accurate baseline.
            loss = Squared() if isinstance(loss, Scaled) else loss
            arguments = own, layout.signs, is_used, values, loss, settings.bounds
            function, fits[kept, level] = surfaces.blended(*arguments)
            functions.append(function)

    if not isinstance(kept, slice) and not kept.all():
        fits[~kept, 0] = functions[0].at(table.group[~kept], table.X[~kept], "linear")

    def find_outliers() -> tuple[Judge, Mask]:
        sequence: slice | np.ndarray = np.s_[:]
        line = rows
        if signs.tolist() not in ([1], [-1]):
            line, sequence = table.along(functions[0].index_at(table.group, table.X))
        judge = host_outliers.judge_for(losses[0], line, fits[sequence], least_reach)
        is_outlier = is_set_aside.copy()
        is_outlier[sequence] |= judge.marks(line, fits[sequence])
        return judge, is_outlier

    has_levels = "level" in takes and np.ndim(model.quantile)
    levels = np.array(model.quantile, float) if has_levels else None
    proofs = [solution[1:] for solution in solutions]
    return Estimate(levels, functions, proofs, scale, is_set_aside, is_doubtful, find_outliers)
