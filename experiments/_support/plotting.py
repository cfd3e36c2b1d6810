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


def observed(axes: Axes, y: Any) -> np.ndarray:
    """Draws evenly spaced observations, with room above for a legend, and returns their places."""
    t = np.linspace(0, 1, len(y))
    axes.plot(t, y, "x", color=PINK, markersize=4, label="observations")
    axes.set_ylim(min(0, *y), max(1, *y) * 1.3)
    return t
