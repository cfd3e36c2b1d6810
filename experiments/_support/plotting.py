"""The figures' shared look. No display is needed, as nothing here uses pyplot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
ORANGE, BLUE, BLACK, GREEN, PINK = "#D55E00", "#0072B2", "#000000", "#009E73", "#CC79A7"
COLOURS = (ORANGE, BLUE, BLACK, GREEN, "#E69F00", "#56B4E9", PINK)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def panels(columns: int, rows: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.2 * columns, 4.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def finish(axes: Axes, title: str, x: str, y: str, **legend: Any) -> None:
    axes.set(title=title, xlabel=x, ylabel=y)
    axes.legend(fontsize=8, **legend)
    axes.spines[["top", "right"]].set_visible(False)


def mean_curve(axes: Axes, x: Any, means: Any, each: Any, **style: Any) -> None:
    """Draws means, and shades their standard errors, from a row of replications in `each`."""
    (line,) = axes.plot(x, means, **style)
    if each is not None and (count := np.shape(each)[-1]) > 1:
        error = np.std(each, axis=-1, ddof=1) / count**0.5
        axes.fill_between(
            x, means - error, means + error, color=line.get_color(), alpha=0.2, linewidth=0
        )


def observed(axes: Axes, y: Any) -> np.ndarray:
    """Draws evenly spaced observations, with room above for a legend, and returns their places."""
    t = np.linspace(0, 1, len(y))
    # A wild value would flatten the picture, so it is marked at the edge.
    shown = np.clip(y, -0.25, 1.25)
    for marker, is_marked in (("x", shown == y), ("^", shown < y), ("v", shown > y)):
        label = "observations" if marker == "x" else None
        axes.plot(t[is_marked], shown[is_marked], marker, color=PINK, markersize=4, label=label)
    axes.set_ylim(min(0, shown.min() - 0.02), max(1, *shown) * 1.3)
    return t
