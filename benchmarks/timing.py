"""Measures two functions side by side."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_SECONDS = 4.0


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def warm(*works: Callable[[], Any]) -> list[float]:
    """The median times. The functions take turns, so that a busy machine slows them alike."""
    times: list[list[float]] = [[] for _ in works]
    deadline, rounds = time.perf_counter() + _SECONDS, 0
    while rounds < 3 or time.perf_counter() < deadline:
        rounds += 1
        for work, record in zip(works, times, strict=True):
            # A quick function gets several turns, and a very slow one only its first.
            stop = time.perf_counter() + 0.05
            while time.perf_counter() < stop and sum(record) < 5 * _SECONDS:
                record.append(once(work)[0])
    return [float(np.median(record)) for record in times]


def shown(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def peak_memory() -> str:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB"


def ratio(mine: float, theirs: float) -> str:
    factor = f"{theirs / mine:.3g}× faster" if mine <= theirs else f"{mine / theirs:.3g}× its time"
    return f"{shown(mine)} against {shown(theirs)}: {factor}"


def compare(
    ours: Callable[[], Any], peer: Callable[[], Any], check: Callable[[Any, Any], Any]
) -> str:
    """Checks the answers, and reports both warm times, their ratio and our first call."""
    first, answer = once(ours)
    if not check(answer, peer()):
        raise AssertionError("The answers differ.")
    return f"{ratio(*warm(ours, peer))}; first call {shown(first)}"
