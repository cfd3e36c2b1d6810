"""Draws a fitted estimator with its data."""

import dataclasses
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from isojax._src.adapters import host_tables
from isojax._src.adapters.estimator import IsotonicRegressor

# Points along a curve, and along each side of a surface.
_CURVE_POINTS, _SURFACE_POINTS = 1000, 200
_BLUE, _ORANGE = "#0072B2", "#D55E00"


@dataclasses.dataclass
class IsotonicDisplay:
    """A picture of the data, the fit and the outliers. Make one with `from_estimator`.

    Attributes:
      ax_: The axes.
      figure_: Their figure.
    """

    ax_: Any
    figure_: Any

    @classmethod
    def from_estimator(cls, model: IsotonicRegressor, X: Any, y: Any, ax: Any = None) -> Self:
        """Draws a curve or a band of quantiles for one feature, or a surface for two.

        Args:
          model: A fitted estimator.
          X: The features of any rows, such as those that it was fitted to.
          y: Their targets. Those that are NaN are left out.
          ax: Matplotlib's axes. By default, those of a new figure.

        >>> from matplotlib.figure import Figure
        >>> x, y = [1, 2, 3, 4], [0, 6, 2, 9]
        >>> model = IsotonicRegressor().fit(x, y)
        >>> shown = IsotonicDisplay.from_estimator(model, x, y, Figure().gca())
        >>> print(shown.ax_.get_legend_handles_labels()[1])
        ['data', 'fit']
        """
        if not isinstance(model, IsotonicRegressor):
            raise ValueError(f"model must be an IsotonicRegressor, not a {type(model).__name__}.")
        check_is_fitted(model)
        points = host_tables.features(model, X, reset=False)
        target = host_tables.column("y", y, len(points), np.ones(len(points), bool))
        if points.shape[1] > 2 or (points.shape[1] == 2 and model._parts):
            raise ValueError("A display takes one feature, or two features and one quantile.")
        if ax is None:
            # pyplot picks a backend when it is imported.
            from matplotlib import pyplot

            _, ax = pyplot.subplots(layout="constrained")
        default = [getattr(X, "name", None) or "x"] if points.shape[1] == 1 else ["x0", "x1"]
        labels = [*getattr(model, "feature_names_in_", default), getattr(y, "name", None) or "y"]
        draw = _draw_curve if points.shape[1] == 1 else _draw_surface
        draw(ax, model, points, target, model._is_outlier(points, target), labels)
        ax.set(xlabel=labels[0], ylabel=labels[1])
        ax.legend()
        return cls(ax, ax.figure)


def _draw_curve(ax: Any, model: Any, X: Any, y: Any, is_outlier: Any, _: Any) -> None:
    ax.plot(X[~is_outlier, 0], y[~is_outlier], ".", color="0.6", label="data")
    if is_outlier.any():
        ax.plot(X[is_outlier, 0], y[is_outlier], "x", color=_ORANGE, label="outliers")
    knots = np.concatenate([part.X_thresholds_ for part in model._parts or [model]])
    x = np.union1d(np.linspace(model.X_min_, model.X_max_, _CURVE_POINTS), knots)
    fit, style = (
        model._values(x[:, None]),
        "steps-post" if model.interpolation == "step" else "default",
    )
    if fit.ndim == 1:
        ax.plot(x, fit, color=_BLUE, drawstyle=style, label="fit")
        return
    levels = np.sort(model.quantile)
    ax.plot(x, fit, color=_BLUE, drawstyle=style, linewidth=1)
    step, label = (
        "post" if model.interpolation == "step" else None,
        f"quantiles {levels[0]:g} to {levels[-1]:g}",
    )
    ax.fill_between(
        x, fit.min(axis=1), fit.max(axis=1), step=step, color=_BLUE, alpha=0.15, label=label
    )


def _draw_surface(ax: Any, model: Any, X: Any, y: Any, is_outlier: Any, labels: list[Any]) -> None:
    sides = np.linspace(model.X_min_, model.X_max_, _SURFACE_POINTS).T
    fit = model._values(np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2))
    image = ax.pcolormesh(*sides, fit.reshape(_SURFACE_POINTS, -1))
    ax.scatter(
        *X[~is_outlier].T,
        c=y[~is_outlier],
        norm=image.norm,
        s=16,
        edgecolors="white",
        linewidths=0.5,
        label="data",
    )
    if is_outlier.any():
        ax.plot(*X[is_outlier].T, "x", color=_ORANGE, label="outliers")
    ax.figure.colorbar(image, ax=ax, label=labels[-1])
