"""A progress bar on the standard error, driven from inside a compiled loop."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from tqdm import tqdm

_BARS: dict[str, tqdm] = {}


def _update(unit: str, steps: Any, gap: Any, is_last: Any) -> None:
    if unit not in _BARS or int(steps) <= _BARS[unit].n:
        _BARS[unit] = tqdm(desc="isojax", unit=f" {unit}s")
    bar = _BARS[unit]
    bar.set_postfix_str(f"relative gap {float(gap):.1e}", refresh=False)
    bar.update(int(steps) - bar.n)
    if bool(is_last):
        _BARS.pop(unit, bar).close()


def show_progress(unit: str, steps: Array, value: Array, bound: Array, is_last: Array) -> None:
    """Shows the steps taken, and the relative gap."""
    gap = jnp.where(value == bound, 0, (value - bound) / jnp.abs(value))
    jax.debug.callback(functools.partial(_update, unit), steps, gap, is_last)
