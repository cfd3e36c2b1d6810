"""Warnings that point at the user's own line, and the tests for digits that rounding loses."""

import inspect
import itertools
import traceback
import warnings

import numpy as np
from jax.typing import DTypeLike

from isojax._src.core.numerics.aliases import NumpyOrJax
from isojax._src.core.numerics.transforms import is_traced

# A change below this fraction of the spread is about a pixel in a plot of the data.
_VISIBLE_FRACTION = 1e-3
# Enough values for their quartiles, at a cost that does not grow with the input.
_SAMPLE_SIZE = 1024


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the first caller outside this package."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    inside = itertools.takewhile(lambda name: name.startswith("isojax."), modules)
    warnings.warn(message, category, stacklevel=len(list(inside)) + 1)


def check_digits(name: str, value: NumpyOrJax, dtype: DTypeLike) -> None:
    """Warns if rounding a concrete array to `dtype` loses a visible part of its spread."""
    if is_traced(value) or value.size < 2 or value.dtype == dtype:
        return
    sample = np.asarray(value).ravel()[:: -(-value.size // _SAMPLE_SIZE)].astype(np.longdouble)
    sample = np.unique(sample[np.abs(sample) <= np.finfo(dtype).max])
    if len(sample) < 2:
        return
    # Quartiles, as one code for a missing value would stretch the range.
    spread = sample[3 * len(sample) // 4] - sample[len(sample) // 4]
    errors = np.sort(np.abs(sample.astype(dtype) - sample))
    error = errors[3 * len(sample) // 4]
    is_noise = value.dtype.kind == "f" and spread < 1e-14 * np.abs(sample[len(sample) // 2])
    if error > _VISIBLE_FRACTION * spread and not is_noise:
        mend = "Subtract an offset first"
        if dtype != np.float64:
            mend += ', or use float64 with jax.config.update("jax_enable_x64", True)'
        warn(
            f"{name} loses digits in {np.dtype(dtype)}: values that are typically {spread:.3g} "
            f"apart move by {error:.3g}. {mend}."
        )


# Among many points a few merge by chance, and a small step of the fit may fall between them.
_VISIBLE_STEP = 0.01


def merges(points: np.ndarray, rounded: np.ndarray) -> bool:
    """Whether rounding has made two values of some feature equal. Each row is a point."""
    before, after = np.sort(points, axis=0), np.sort(rounded, axis=0)
    return bool(((before[1:] > before[:-1]) & (after[1:] == after[:-1])).any())


def warn_if_changed(name: str, exact: np.ndarray, merged: np.ndarray, dtype: DTypeLike) -> None:
    """Compares the fitted values at the points with what is left of them after the merging.

    The scores of an overconfident classifier are an example: in float32, all those within 3e-8 of 1
    are the same number.
    """
    change = np.abs(exact / 2 - merged / 2).max()
    if change > _VISIBLE_STEP * (exact.max() / 2 - exact.min() / 2):
        warn(
            f"{name} has distinct values that are equal in {np.dtype(dtype)}, which changes the "
            f"curve there by up to {2 * change:.3g}. Spread them out, as a logit does "
            'probabilities, or use float64 data with jax.config.update("jax_enable_x64", True).'
        )
