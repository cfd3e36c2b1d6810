"""Rows that run in new processes with no cache on disk.

They use only what every release offers, so each can also be timed beside an earlier commit.
"""

import contextlib
import functools
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from subprocess import PIPE
from typing import Any, TypeVar

from benchmarks import timing

_T = TypeVar("_T")
_ROOT = Path(__file__).resolve().parent.parent
_PRELUDE = """
import time, jax, numpy as np, isojax
from isojax import losses, orders
jax.config.update("jax_enable_x64", True)
jax.devices()

def paper(n, share=0.5):
    rng, signal = np.random.default_rng(0), np.linspace(0.1, 0.9, n)
    return np.where(rng.random(n) < share, 1 - signal, signal) + 0.03 * rng.normal(size=n)

def seconds(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start

def fit(y):
    return isojax.isotonic_regression(y, loss=losses.cauchy(0.01), bounds=(0, 1))
"""
_LENGTHS = """
def maps():
    return len(open("/proc/self/maps").readlines()) if sys.platform == "linux" else 0

def both(n):
    return isojax.isotonic_regression(paper(n), loss=losses.tukey(0.1)), isojax.project(paper(n))

import sys
before, times = maps(), [seconds(lambda: both(n)) for n in np.linspace(20, 2000, 200).astype(int)]
print(times[0], sum(times), maps() - before)
"""
_ESTIMATOR = """
from isojax.sklearn import IsotonicRegressor
from sklearn.isotonic import IsotonicRegression
for n in (300, 3000, 30_000, 400_000):
    x = np.random.default_rng(n).random(n)
    y = x + paper(n)
    print(seconds(lambda: {}().fit(x, y).predict(x)))
"""
_SURFACE = """
from isojax.sklearn import IsotonicRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
rng, rows, features = np.random.default_rng(0), {}, {}
X, new = rng.random((rows, features)), rng.random((20_000, features))
y = X[:, 0] ** 2 + X[:, 1] * X[:, 2] + X[:, 3:].sum(axis=1) + 0.2 * rng.normal(size=rows)
for model in (IsotonicRegressor(), HistGradientBoostingRegressor(monotonic_cst=[1] * features)):
    print(seconds(lambda: model.fit(X, y)), seconds(lambda: model.predict(new)))
"""
_CHAIN = """
y = jax.numpy.asarray(paper({}))
work = lambda: fit(y)
"""
_MISTYPED = """
from isojax.sklearn import IsotonicRegressor
rng = np.random.default_rng(0)
X, increasing = {}
mean = {}
y = mean * (1 + 0.05 * rng.normal(size=len(X))) * rng.choice([1] * 38 + [10, 0.1], len(X))
print(seconds(lambda: IsotonicRegressor("tukey", increasing=increasing).fit(X, y).gap_))
"""
_FEATURES = "rng.random((20_000, 4)), True", "2 + X[:, 0] ** 2 + X[:, 1] * X[:, 2] + X[:, 3]"
_GROUPS = (
    "np.c_[rng.random(100_000), np.arange(100_000) // 10], [True, None]",
    "(2 + X[:, 0]) * np.repeat(rng.uniform(1, 10, 10_000), 10)",
)
_WARM = """
assert work().converged
import sys
for _ in sys.stdin:
    print(seconds(work), flush=True)
"""


def _within(tree: Path) -> dict[str, Any]:
    """The options for a process that imports this tree."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment |= {"PYTHONPATH": str(tree), "JAX_PLATFORMS": "cpu"}
    return {"cwd": tree, "env": environment, "text": True}


def _python(tree: Path, *arguments: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, check=True, **_within(tree)).stdout


def _numbers(tree: Path, program: str) -> list[float]:
    return [float(word) for word in _python(tree, "-c", _PRELUDE + program).split()]


@contextlib.contextmanager
def trees(commit: str | None) -> Iterator[list[Path]]:
    """This checkout, and then a copy of the commit, if one is given."""
    if commit is None:
        yield [_ROOT]
        return
    archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, stdout=PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as copy, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(copy, filter="data")
        yield [_ROOT, Path(copy)]


def _in_turn(measure: Callable[[_T], float], sides: Sequence[_T], repeats: int) -> str:
    rounds = [tuple(map(measure, sides)) for _ in range(repeats)]
    medians = list(map(statistics.median, zip(*rounds, strict=True)))
    return timing.ratio(*medians) if len(sides) > 1 else timing.shown(*medians)


def _first(call: str, sides: list[Path]) -> str:
    program = f"print(seconds(lambda: {call}))"
    return _in_turn(lambda tree: _numbers(tree, program)[0], sides, 5)


def _warm(setting: str, sides: list[Path]) -> str:
    """The processes take turns call by call, so that a busy machine slows them alike."""
    command = [sys.executable, "-c", _PRELUDE + setting + _WARM]

    def once(process: Any) -> float:
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with contextlib.ExitStack() as stack:
        processes = [
            stack.enter_context(subprocess.Popen(command, stdin=PIPE, stdout=PIPE, **_within(tree)))
            for tree in sides
        ]
        # None is timed until all have compiled.
        list(map(once, processes))
        return _in_turn(once, processes, 25)


def _lengths(tree: Path) -> str:
    first, total, maps = _numbers(tree, _LENGTHS)
    return f"{timing.shown(total)}: {total / first:.1f}× the first call; {maps:.0f} new maps"


def _estimator(tree: Path) -> str:
    def times(name: str) -> list[float]:
        runs = [_numbers(tree, _ESTIMATOR.format(name)) for _ in range(5)]
        return list(map(statistics.median, zip(*runs, strict=True)))

    return "; ".join(map(timing.ratio, times("IsotonicRegressor"), times("IsotonicRegression")))


def _surface(tree: Path) -> str:
    def at(rows: int, features: int) -> str:
        times = _numbers(tree, _SURFACE.format(rows, features))
        fit, predict = timing.ratio(*times[::2]), timing.ratio(*times[1::2])
        return f"\n  {rows:,} × {features}, against boosting: fit {fit}; predict {predict}"

    return at(50_000, 4) + at(5000, 30)


def _mistyped(table: tuple[str, str], sides: list[Path]) -> str:
    return _in_turn(lambda tree: _numbers(tree, _MISTYPED.format(*table))[0], sides, 1)


ROWS: dict[str, Callable[[list[Path]], str]] = {
    "first_call": functools.partial(_first, "fit(paper(1000))"),
    "first_call_jit": functools.partial(_first, "jax.jit(fit)(paper(1000))"),
    "warm_short": functools.partial(_warm, _CHAIN.format(1000)),
    "many_lengths": lambda sides: " against ".join(map(_lengths, sides)),
    "estimator": lambda sides: " against ".join(map(_estimator, sides)),
    "estimator_surface": lambda sides: "\n against".join(map(_surface, sides)),
    "estimator_features": functools.partial(_mistyped, _FEATURES),
    "estimator_groups": functools.partial(_mistyped, _GROUPS),
}
