"""Draws a fitted estimator with its data."""

import dataclasses
import datetime
import itertools
import re
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_is_fitted

from isojax._src.core.interface import checks
from isojax._src.core.tables import host_codings
from isojax._src.core.tables.host_codings import Coding, Floats
from isojax._src.engine.curves.host_band import band_from_counts
from isojax._src.engine.losses.convex import Bernoulli
from isojax._src.estimator import host_tables
from isojax._src.estimator.estimator import IsotonicRegressor
from isojax._src.estimator.host_outliers import is_binary, is_whole
from isojax._src.estimator.host_rows import Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure, SubFigure

# Points along a curve, and along each side of a surface.
_CURVE_POINTS, _SURFACE_POINTS = 1000, 200
# Beyond this many rows, the marks shrink and fade so that their density shows.
_FEW_ROWS = 500
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_ORANGE, _COLOURS = "#D55E00", ("#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = "-", "--", ":", "-."
_MOST_LABELS = 12
# The most rows of a legend, and the pixels that are kept clear around it.
_LEGEND_ROWS, _LEGEND_MARGIN = 6, 8
# Keyword arguments of a drawing method of Matplotlib.
_Style = dict[str, Any]


class Data(NamedTuple):
    """The rows to draw, with their features encoded."""

    X: Floats
    y: Floats
    weights: Floats
    is_outlier: NDArray[np.bool_]

    @property
    def crowding(self) -> float:
        return max(len(self.y) / _FEW_ROWS, 1)

    @property
    def areas(self) -> Floats:
        """The areas of the marks, in proportion to the weights as far as they can be seen."""
        return (16 * self.weights / self.weights.mean()).clip(2, 400) / self.crowding**0.5

    @property
    def style(self) -> _Style:
        return {"alpha": max(self.crowding**-0.3, 0.1), "rasterized": self.crowding > 10}


def _on_axis(coding: Coding, numbers: Floats) -> np.ndarray:
    """The numbers as Matplotlib takes them. It has an axis for dates, but none for durations."""
    if coding.kind != "dates":
        return numbers + coding.offset
    coding = coding._replace(origin=coding.origin.astype("M8[us]"))
    return host_codings.moments(coding, numbers, "us")


def _first_coding(model: IsotonicRegressor) -> Coding:
    return model._codings[int(model._fitted.layout.is_group.argmin())]


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _outliers(ax: "Axes", across: np.ndarray, up: np.ndarray, data: Data) -> None:
    if data.is_outlier.any():
        marked, size = (across[data.is_outlier], up[data.is_outlier]), 6 / data.crowding**0.2
        style = {"color": _ORANGE, "markersize": size, "markeredgewidth": size / 6}
        ax.plot(*marked, "x", label="outliers", **style)


def along(model: IsotonicRegressor, knots: Floats) -> Floats:
    """Points across the training range, with some just beside the knots, where a curve may jump."""
    fitted = model._fitted
    low, high = fitted.layout.features(np.stack([fitted.low, fitted.high]))[:, 0]
    knots = np.unique(knots)
    knots = knots[:: len(knots) // (10 * _CURVE_POINTS) + 1]
    beside = np.nextafter(knots, np.array([[-np.inf], [np.inf]])).ravel()
    return np.union1d(np.linspace(low, high, _CURVE_POINTS), np.r_[knots, beside].clip(low, high))


def curves(ax: "Axes", model: IsotonicRegressor, data: Data) -> None:
    fitted, coding, is_kept = model._fitted, _first_coding(model), ~data.is_outlier
    is_grouped, x = bool(fitted.keys.size), _on_axis(coding, fitted.layout.features(data.X)[:, 0])
    colours: str | np.ndarray = "0.6"
    if is_grouped:
        colours = np.array(_COLOURS)[fitted.group_of(data.X)[is_kept] % len(_COLOURS)]
    marks = {"s": data.areas[is_kept], "c": colours, "linewidths": 0, **data.style}
    ax.scatter(x[is_kept], data.y[is_kept], label="data", **marks)
    _outliers(ax, x, data.y, data)
    names = model._group_labels() if is_grouped else [None]
    levels = [None] if fitted.levels is None else fitted.levels
    by_level = [each.thresholds(model.interpolation) for each in fitted.functions]
    for index, (name, key, *pairs) in enumerate(zip(names, fitted.keys, *by_level, strict=True)):
        at = along(model, np.concatenate([knots.ravel() for knots, _ in pairs]))
        rows = np.repeat(at[:, None], len(fitted.low), axis=1)
        rows[:, fitted.layout.is_group] = key
        fit, at = fitted.values(rows, model.interpolation), _on_axis(coding, at)
        for column in np.argsort(fit.mean(axis=0))[::-1]:
            # Matplotlib leaves a label that starts with an underscore out of the legend.
            parts = [re.sub("^_", "\N{ZERO WIDTH SPACE}_", str(name))] * is_grouped
            parts += [f"{model.loss} {levels[column] or 0:g}"] * (len(levels) > 1)
            label = (", ".join(parts) or "fit") if index < _MOST_LABELS else None
            dashes = _DASHES[column % len(_DASHES)] if is_grouped else "-"
            colour = _colour(index if is_grouped else column)
            ax.plot(at, fit[:, column], linestyle=dashes, color=colour, label=label, zorder=3)
        if len(levels) > 1:
            ax.fill_between(at, fit.min(axis=1), fit.max(axis=1), color=_colour(index), alpha=0.1)


def band(
    ax: "Axes", model: IsotonicRegressor, ends: tuple[Floats, ...], group: int, label: str | None
) -> None:
    """Shades a band, as far as the picture reaches."""
    at, lower, upper = ends
    low, high = ax.get_ylim()
    limits = lower.clip(low, high), upper.clip(low, high)
    across = _on_axis(_first_coding(model), at)
    ax.fill_between(across, *limits, color=_colour(group), alpha=0.2, linewidth=0, label=label)
    ax.set_ylim(low, high)


def surface(ax: "Axes", model: IsotonicRegressor, data: Data, label: str) -> None:
    fitted, is_kept = model._fitted, ~data.is_outlier
    # Each tile is centred on its point, so a category gets one tile for each label.
    sides = [
        np.arange(a, b + 1) if coding.kind == "labels" else np.linspace(a, b, _SURFACE_POINTS)
        for coding, a, b in zip(model._codings, fitted.low, fitted.high, strict=True)
    ]
    fit = fitted.values(np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2), model.interpolation)
    tiles = fit.reshape(len(sides[1]), -1)
    image = ax.pcolormesh(*map(_on_axis, model._codings, sides), tiles, rasterized=True)
    across, up = map(_on_axis, model._codings, data.X.T)
    # Many marks would hide the surface, so only some are drawn.
    some = np.flatnonzero(is_kept)[:: int(data.crowding) // 3 + 1]
    areas = data._replace(y=data.y[some], weights=data.weights[some]).areas if len(some) else None
    marks: _Style = {
        "c": data.y[some],
        "norm": image.norm,
        "edgecolors": "white",
        "linewidths": 0.5,
    }
    shown = "data" if len(some) == is_kept.sum() else f"{len(some):,} of {len(data.y):,} rows"
    ax.scatter(across[some], up[some], s=areas, label=shown, **marks)
    _outliers(ax, across, up, data)
    ax.figure.colorbar(image, ax=ax).set_label(label, parse_math=False)


def _duration(seconds: float, _: object = None) -> str:
    shown = str(datetime.timedelta(seconds=abs(seconds))).removesuffix(", 0:00:00")
    return "-" * int(seconds < 0) + shown


def mark_axis(axis: "Axis", coding: Coding) -> None:
    """Puts the feature's own labels or times at the ticks."""
    from matplotlib import dates, ticker

    if coding.kind == "labels":
        axis.set_ticks(range(len(coding.labels)), map(str, coding.labels), parse_math=False)
    elif coding.kind == "dates":
        locator = dates.AutoDateLocator(tz=coding.zone)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=coding.zone))
    elif coding.kind != "numbers":
        span = float(np.ptp(axis.get_view_interval()))
        unit = next((unit for unit in (86400, 3600, 60) if span >= 3 * unit), 1)
        in_units = ticker.MaxNLocator(5, integer=unit > 1)
        ticks = in_units.tick_values(*np.divide(axis.get_view_interval(), unit))
        axis.set_major_locator(ticker.FixedLocator([unit * tick for tick in ticks]))
        axis.set_major_formatter(_duration)


def legend(ax: "Axes", *, is_above: bool, on_left: bool) -> None:
    """Puts the legend in an upper corner, and raises the top of the axes until it hides no curve.

    A surface fills the whole picture, so its legend `is_above` all of it.
    """
    columns = -(-len(ax.get_legend_handles_labels()[1]) // _LEGEND_ROWS)
    corner: Literal["upper left", "upper right"] = "upper left" if on_left else "upper right"
    shown = ax.legend(loc=corner, ncols=2 if is_above else columns)
    for handle, text in zip(shown.legend_handles, shown.get_texts(), strict=True):
        text.set_parse_math(False)
        if handle is not None and hasattr(handle, "set_sizes"):
            handle.set(sizes=[20], alpha=1)

    (low, high), box = ax.get_ylim(), shown.get_window_extent().padded(_LEGEND_MARGIN)
    points = [line.get_xydata() for line in ax.lines]
    x, y = ax.transData.transform(np.concatenate([np.zeros((0, 2)), *points])).T
    top = ax.bbox.y1 if is_above else y[(box.x0 <= x) & (x <= box.x1)].max(initial=ax.bbox.y0)
    stretch = (top - ax.bbox.y0) / max(box.y0 - ax.bbox.y0, ax.bbox.height / 4)
    ax.set_ylim(low, low + (high - low) * max(stretch, 1))


@dataclasses.dataclass
class IsotonicDisplay:
    """A picture of the data, the fit and the outliers. Make one with `from_estimator`.

    Attributes:
      ax_: The axes.
      figure_: Their figure.
    """

    ax_: "Axes"
    figure_: "Figure | SubFigure"

    @classmethod
    def from_estimator(
        cls,
        model: IsotonicRegressor,
        X: ArrayLike,
        y: ArrayLike,
        ax: "Axes | None" = None,
        *,
        sample_weight: ArrayLike | None = None,
        confidence: float | None = None,
    ) -> Self:
        """Draws a curve for each level and group if there is one feature, or a surface for two.

        Args:
          model: A fitted estimator.
          X: The features of any rows, such as those that it was fitted to.
          y: Their targets. Those that are NaN are left out.
          ax: Matplotlib's axes. By default, those of a new figure.
          sample_weight: The rows' weights, which the areas of their marks show.
          confidence: If given, `isojax.confidence_band` is drawn at this level, for one feature. It
            is for the probability if `y` is 0 or 1, and else for the model's quantiles or the
            median. Each row of positive weight counts as one observation. With the `bernoulli`
            loss it is for the probability too, and a row's weight is its number of trials.

        >>> from matplotlib.figure import Figure
        >>> x, y = [1, 2, 3, 4], [0, 6, 2, 9]
        >>> model = IsotonicRegressor().fit(x, y)
        >>> shown = IsotonicDisplay.from_estimator(model, x, y, Figure().gca())
        >>> print(shown.ax_.get_legend_handles_labels()[1])
        ['data', 'fit']
        """
        checks.instance("model", model, IsotonicRegressor, "be an IsotonicRegressor")
        check_is_fitted(model)
        points, layout = host_tables.table(model, X, reset=False), model._fitted.layout
        weights = host_tables.checked_weights(sample_weight, len(points))
        target = host_tables.column("y", y, len(points), np.ones(len(points), bool))
        shown = (weights > 0) & ~np.isnan(target)
        host_tables.check_predictable(model, X, points, ~shown[:, None])
        axes = np.flatnonzero(~layout.is_group).tolist()
        is_plain = model._fitted.levels is None and not layout.is_group.any() and confidence is None
        if len(axes) != 1 and not (len(axes) == 2 and is_plain):
            raise ValueError(
                "A display takes one feature, or two features and one quantile, with no groups and "
                "no confidence band."
            )
        if ax is None:
            # pyplot picks a backend when it is imported.
            from matplotlib import pyplot

            _, ax = pyplot.subplots(layout="constrained")

        rows = points[shown], target[shown], weights[shown]
        group, positions = model._fitted.group_of(rows[0]), model._fitted.positions(rows[0])
        line = Rows(group, positions[:, None], *rows[1:])
        fit = model._fitted.values(rows[0], model.interpolation)
        data = Data(*rows, model._judge.marks(line, fit))
        names = [host_tables.name_of(model, X, index) for index in axes]
        default = ["x"] if len(axes) == 1 else ["x0", "x1"]
        labels = [n if isinstance(n, str) else d for n, d in zip(names, default, strict=True)]
        labels.append(getattr(y, "name", None) or "y")
        if len(axes) == 2:
            surface(ax, model, data, labels[-1])
        else:
            curves(ax, model, data)
        if confidence is not None:
            _draw_bands(ax, model, data, confidence)
        for axis, index in zip((ax.xaxis, ax.yaxis), axes, strict=False):
            mark_axis(axis, model._codings[index])
        ax.set_xlabel(labels[0], parse_math=False)
        ax.set_ylabel(labels[1], parse_math=False)
        legend(ax, is_above=len(axes) == 2, on_left=layout.signs[0] >= 0)
        return cls(ax, ax.figure)


def _trials(model: IsotonicRegressor, data: Data) -> Floats | None:
    """The number of trials in each row, or None if the rows are no outcomes."""
    is_bernoulli = model.loss == "bernoulli" or isinstance(model.loss, Bernoulli)
    if is_bernoulli and is_whole(data.weights):
        successes = data.y * data.weights
        # A proportion may have been rounded to two digits.
        if (np.abs(successes - np.rint(successes)) <= 0.0051 * data.weights).all():
            return data.weights
    if is_bernoulli and not is_binary(data.y):
        raise ValueError("A band for shares needs their numbers of trials, as sample_weight.")
    return np.ones(len(data.y)) if is_binary(data.y) else None


def _draw_bands(ax: "Axes", model: IsotonicRegressor, data: Data, confidence: float) -> None:
    fitted, trials, levels = model._fitted, _trials(model, data), [0.5]
    if not fitted.layout.is_line:
        raise ValueError("A confidence band needs a feature that has a direction.")
    if trials is None and isinstance(model.loss, str) and model.loss == "quantile":
        levels = np.atleast_1d(model.quantile).tolist()
    quantile = "the median" if levels == [0.5] else "a quantile"
    of = quantile if trials is None else "the probability"
    x, group = fitted.layout.features(data.X)[:, 0], fitted.group_of(data.X)
    sign, label = fitted.layout.signs[0], f"{100 * confidence:g}% band for {of}"
    for index, level in itertools.product(np.unique(group), levels):
        own, at = group == index, along(model, x[group == index])
        y, counts = data.y[own], None if trials is None else trials[own]
        y = y if counts is None else np.rint(y * counts)
        ends = band_from_counts(sign * x[own], y, counts, sign * at, confidence, level)
        is_first = (index, level) == (group.min(), levels[0])
        band(ax, model, (at, *ends), index, label if is_first else None)
