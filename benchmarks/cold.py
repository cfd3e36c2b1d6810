"""Rows that run in new processes with no cache on disk, most of them beside the first release."""

import contextlib
import functools
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from subprocess import PIPE
from typing import Any, TypeVar

from benchmarks import timing

_T = TypeVar("_T")
_RELEASE = "55b4a6f"
_ROOT = Path(__file__).resolve().parent.parent
# Programs run under either tree, so they use only what the release offered.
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

def smoothed(x, y):
    return losses.cauchy(0.1)(x, y).mean() + 0.01 * (jax.numpy.diff(x) ** 2).sum()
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
_PLANE = """
rng, points = np.random.default_rng(1), np.random.default_rng(0).random((2000, 2))
y = points.mean(axis=1) + 0.05 * rng.normal(size=2000)
y, order = np.where(rng.random(2000) < 0.3, rng.random(2000), y), orders.from_points(points)
work = lambda: isojax.isotonic_regression(y, order, loss=losses.cauchy(0.05), bounds=(0, 1))
"""
_CHAIN = """
y = jax.numpy.asarray(paper(100_000))
work = lambda: fit(y)
"""
_SMALL_AND_HARD = """
rng, loss = np.random.default_rng(0), losses.truncated(1.0)
y = np.where(rng.random(1000) < 0.6, 64 * rng.random(1000), np.linspace(1, 63, 1000))
y += 0.15 * rng.normal(size=1000)
work = lambda: isojax.isotonic_regression(y, loss=loss)
"""
_NEARLY_SORTED = """
y = np.linspace(0, 10, 20_000) + 1e-4 * np.random.default_rng(0).normal(size=20_000)
work = lambda: isojax.isotonic_regression(y, loss=losses.tukey(1.0))
"""
_WIDE = """
rng, line = np.random.default_rng(0), np.linspace(0, 1e6, 100_000)
y = np.where(rng.random(100_000) < 0.05, 1e6 * rng.random(100_000), line)
work = lambda: isojax.isotonic_regression(y, loss=losses.cauchy(1.0))
"""
_TREE = """
rng, nodes = np.random.default_rng(0), np.arange(1, 50_000)
y = np.linspace(0, 10, 50_000) + 0.3 * rng.normal(size=50_000)
y = np.where(rng.random(50_000) < 0.3, 10 * rng.random(50_000), y)
order = orders.from_edges(50_000, np.c_[nodes, rng.integers(nodes)])
work = lambda: isojax.isotonic_regression(y, order, loss=losses.tukey(1.0))
"""
_TIES = """
y, order = paper(10**6), orders.from_points(np.arange(10**6)[:, None] // 3)
"""
_WARM = """
assert work().converged
import sys
for _ in sys.stdin:
    print(seconds(work), flush=True)
"""


def _within(tree: Path) -> dict[str, Any]:
    """The options for a process that imports this tree."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    return {"cwd": tree, "env": environment | {"PYTHONPATH": str(tree)}, "text": True}


def _python(tree: Path, *arguments: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, check=True, **_within(tree)).stdout


def _numbers(tree: Path, program: str) -> list[float]:
    return [float(word) for word in _python(tree, "-c", _PRELUDE + program).split()]


@contextlib.contextmanager
def _release() -> Iterator[Path]:
    archive = subprocess.run(
        ["git", "archive", _RELEASE], cwd=_ROOT, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as release:
        tarfile.open(fileobj=io.BytesIO(archive.stdout)).extractall(release, filter="data")  # noqa: SIM115
        yield Path(release)


def _in_turn(measure: Callable[[_T], float], sides: tuple[_T, _T], repeats: int) -> str:
    pairs = [tuple(map(measure, sides)) for _ in range(repeats)]
    return timing.ratio(*map(statistics.median, zip(*pairs, strict=True)))


def _beside_release(measure: Callable[[Path], float], repeats: int = 5) -> str:
    with _release() as release:
        return _in_turn(measure, (_ROOT, release), repeats)


def _first(call: str, setting: str = "") -> str:
    program = f"{setting}print(seconds(lambda: {call}))"
    return _beside_release(lambda tree: _numbers(tree, program)[0])


def _warm(setting: str) -> str:
    """The two processes take turns call by call, so that a busy machine slows them alike."""

    def start(tree: Path) -> subprocess.Popen[str]:
        command = [sys.executable, "-c", _PRELUDE + setting + _WARM]
        return subprocess.Popen(command, stdin=PIPE, stdout=PIPE, **_within(tree))

    def once(process: Any) -> float:
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with _release() as release, start(_ROOT) as ours, start(release) as theirs:
        # Neither is timed until both have compiled.
        once(ours), once(theirs)
        return _in_turn(once, (ours, theirs), 25)


def _lengths() -> str:
    first, total, maps = _numbers(_ROOT, _LENGTHS)
    return f"{timing.shown(total)}: {total / first:.1f}× the first call; {maps:.0f} new maps"


def _estimator() -> str:
    def times(name: str) -> list[float]:
        runs = [_numbers(_ROOT, _ESTIMATOR.format(name)) for _ in range(5)]
        return list(map(statistics.median, zip(*runs, strict=True)))

    return "; ".join(map(timing.ratio, times("IsotonicRegressor"), times("IsotonicRegression")))


def _smoke(tree: Path) -> float:
    with tempfile.TemporaryDirectory() as output:
        start = time.perf_counter()
        _python(tree, "-m", "experiments.all", "--smoke", f"--output_dir={output}")
        return time.perf_counter() - start


ROWS: dict[str, Callable[[], str]] = {
    "first_call": functools.partial(_first, "fit(paper(1000))"),
    "first_call_jit": functools.partial(_first, "jax.jit(fit)(paper(1000))"),
    "first_call_ties": functools.partial(
        _first, "jax.jit(lambda y: isojax.project(y, order))(y)", _TIES
    ),
    "first_minimize": functools.partial(
        _first, "isojax.minimize(smoothed, orders.chain(25), args=(paper(25, 0.25),))"
    ),
    "release_chain": functools.partial(_warm, _CHAIN),
    "release_plane": functools.partial(_warm, _PLANE),
    "release_small": functools.partial(_warm, _SMALL_AND_HARD),
    "release_sorted": functools.partial(_warm, _NEARLY_SORTED),
    "release_wide": functools.partial(_warm, _WIDE),
    "release_tree": functools.partial(_warm, _TREE),
    "many_lengths": _lengths,
    "estimator": _estimator,
    "smoke": functools.partial(_beside_release, _smoke, 1),
}
