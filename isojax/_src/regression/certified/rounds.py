"""The certified continuous solver: narrow each node's window, split its cells, and repeat.

`docs/certificate.md` has the proof.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.levels.ragged_table import Rows, packed
from isojax._src.losses import base as _losses
from isojax._src.numerics.loops import only_if, while_loop
from isojax._src.regression import problem as _problem
from isojax._src.regression.certified import band as _band
from isojax._src.regression.certified import narrowing as _narrowing
from isojax._src.regression.certified import slope_tables as _tabulate
from isojax._src.regression.certified import split_cells as _windows
from isojax._src.regression.certified.slope_tables import Slopes
from isojax._src.regression.certified.split_cells import Spacing, Windows
from isojax._src.regression.problem import Problem

MAX_CELLS = 2**29
LEAST_CELLS_PER_POINT = 16
# The largest budget that is used without being asked for.
MAX_DEFAULT_CELLS = 2**26
_MAX_ROUNDS = 160
_BOX_CELLS = 16
_LEAD = 256


class Effort(NamedTuple):
    """The budget of cells for each attempt in turn, and whether one may restart from a band."""

    budgets: tuple[int, ...]
    bands: bool = True


def default_budgets(entries: int, smooth: bool) -> tuple[int, ...]:
    """The most levels that all windows may hold at once, for each attempt in turn.

    Memory takes time to touch, so a large problem starts frugally.
    """
    if smooth:
        return (
            min(
                max(min(8192 * entries, max(1024 * entries, 2**21), 2**24), 48 * entries), MAX_CELLS
            ),
        )
    if entries <= 2**14:
        return (min(4096 * entries, max(256 * entries, 2**19)),)
    frugal, ample = min(32 * entries, MAX_CELLS), min(256 * entries, MAX_DEFAULT_CELLS)
    return (frugal, ample) if ample > 1.5 * frugal else (max(frugal, ample),)


class Progress(NamedTuple):
    """The best point so far, and a small ordered box around it for a local method."""

    x: Array
    value: Array
    bound: Array
    below: Array
    above: Array
    rounds: Array
    # Whether every cell that matters is too narrow to split.
    exact: Array
    # Whether the budget of cells ran out.
    exhausted: Array


class _State(NamedTuple):
    windows: Windows
    progress: Progress
    # Nodes that were fixed once their component's share of the gap was small, and that share.
    fixed: Array
    fixed_gap: Array
    # A box around the latest point, which for a fixed node is that of its last round.
    box: tuple[Array, Array]
    active: Array
    # Whether the windows are a guess, and whether one may yet be tried.
    is_band: Array
    has_band: Array
    slopes: Slopes
    scratch: Array
    marks: Array


def _budget(progress: Progress, tol: Array) -> Array:
    """Half the gap that is allowed, whichever value between the bounds is the optimum."""
    size = jnp.maximum(jnp.maximum(progress.bound, -progress.value), 0)
    return jnp.maximum(tol * size - _problem.rounding(size), _problem.rounding(size) / 8) / 2


def _capped(problem: Problem, x: Array, value: Array) -> Array:
    """The objective as it was tabulated, with a user's loss cut off at the ceiling."""
    if not isinstance(problem.loss, _losses.Custom):
        return value
    loss, ceiling = problem.loss, _problem.ceiling(x.dtype)
    capped = _losses.Custom(lambda *args: jnp.minimum(loss(*args), ceiling))
    return _problem.objective(problem._replace(loss=capped), x)


def _record(problem: Problem, state: _State, rows: Rows, best: Array, gap: Array) -> _State:
    """Takes in the minimizer of the lowered loss, which lies `gap` below the true one there."""
    table, before = state.windows.table, state.progress
    around = jnp.clip(best + _BOX_CELLS * jnp.arange(-1, 2, dtype=jnp.int32)[:, None], *rows[:2])
    below, x, above = jnp.take(table, around, mode="clip")
    below, above = (
        jnp.where(state.fixed, old, new) for old, new in zip(state.box, (below, above), strict=True)
    )
    value = _problem.objective(problem, x)
    latest = before._replace(x=x, value=value, below=below, above=above)
    kept = jax.tree.map(functools.partial(jnp.where, value <= before.value), latest, before)
    bound = jnp.fmax(_capped(problem, x, value) - gap - state.fixed_gap, before.bound)
    return state._replace(
        progress=kept._replace(bound=bound, rounds=before.rounds + 1), box=(below, above)
    )


def _round(
    problem: Problem, tol: Array, spacing: Spacing, capacity: int, bands: bool, state: _State
) -> _State:
    graph, (table, first, last), is_band = problem.graph, state.windows, state.is_band
    wide = packed(first, last)
    slopes, defined = _tabulate.tabulate(problem, table, wide, state.slopes)
    if bands:
        slopes = _band.open_ends(problem, table, wide, slopes, is_band)
    rows, best, slopes, scratch = _narrowing.narrow(problem, table, wide, slopes, state.scratch)
    solved, best = best[0] >= 0, jnp.maximum(best, rows.first)
    dip = jnp.take(slopes.dip, rows.offset + best, mode="clip")
    state = _record(problem, state, rows, best, jnp.where(solved & ~is_band, dip.sum(), jnp.inf))
    if bands:
        rows = only_if(is_band, lambda rows: _band.proven(problem, table, wide, rows, best), rows)
    progress = state.progress
    share = _budget(progress, tol) / graph.size

    if problem.smoothness is None:
        label = _windows.components(graph, rows)
        done = (jax.ops.segment_sum(dip - share, label, graph.size) <= 0)[label] & ~is_band
        state = state._replace(
            fixed=state.fixed | done, fixed_gap=state.fixed_gap + jnp.where(done, dip, 0).sum()
        )
        rows = Rows(
            jnp.where(done, best, rows.first), jnp.where(done, best, rows.last), rows.offset
        )
    else:
        # The penalty joins all the nodes, whatever their windows.
        label = jnp.zeros_like(best)

    is_coarse = progress.value - progress.bound > 0.1 * jnp.abs(progress.value)
    # Cells that are already far finer than the worst wait, so that those have room to catch up.
    ahead = jnp.where(state.fixed, 0, dip).sum() / (_LEAD * graph.size)
    threshold = jnp.where(is_band, jnp.inf, jnp.maximum(share, ahead))
    split = _windows.Split(rows, best, slopes.dip, threshold, spacing)
    width = capacity if problem.smoothness is None else _narrowing.MAX_WIDTH
    limits = _windows.Limits(capacity, width, is_coarse, is_coarse & state.has_band)
    refined = _windows.refine(problem, table, split, label, (state.marks, slopes.up), limits)
    # A dip may come from a cell that was just dropped, so narrowing alone can tighten the bound.
    dropped = (rows.last - rows.first < last - first).sum(dtype=jnp.int32)
    sound, changes = solved & defined & refined.fits, (refined.splits + dropped > 0) | is_band
    x = jnp.where(defined, progress.x, jnp.nan)
    # At the spacing of the floats, the latest point can miss a heavy target and yet be the nearest.
    below, above = jnp.where(sound & ~changes, jnp.stack(state.box), jnp.stack(progress[3:5]))
    progress = progress._replace(below=below, above=above)
    return state._replace(
        windows=refined.windows,
        progress=progress._replace(x=x, exact=sound & ~changes, exhausted=~refined.fits),
        active=sound & changes,
        is_band=jnp.array(False),
        slopes=slopes._replace(up=refined.spare),
        scratch=scratch,
        marks=refined.marks,
    )


def _restart_from_band(problem: Problem, capacity: int, state: _State) -> _State:
    """If the budget ran out while the cells were still coarse, starts again from a guess."""
    progress = state.progress
    due = state.has_band & progress.exhausted & (progress.bound < 0.9 * progress.value)

    def guess(old: tuple[Windows, Array]) -> tuple[Windows, Array]:
        return _band.around_medians(problem, capacity, len(old[0].table))

    windows, fits = only_if(due, guess, (state.windows, state.active))
    return state._replace(
        windows=windows,
        fixed=state.fixed & ~due,
        fixed_gap=jnp.where(due, 0, state.fixed_gap),
        active=fits,
        is_band=due,
        has_band=state.has_band & ~due,
    )


def is_within(progress: Progress, tol: Array) -> Array:
    gap = progress.value - progress.bound + 2 * _problem.rounding(progress.value)
    return jnp.isfinite(gap) & (gap <= tol * jnp.abs(progress.value))


def start(problem: Problem, x: Array, value: ArrayLike, bound: ArrayLike) -> Progress:
    """The progress that a feasible point and known bounds on the optimum amount to."""
    least = jnp.array(0 if isinstance(problem.loss, _losses.Builtin) else -jnp.inf, x.dtype)
    value, no = jnp.fmin(value, jnp.array(jnp.inf, x.dtype)), jnp.array(False)
    return Progress(x, value, jnp.fmax(bound, least), x, x, jnp.int32(0), no, no)


def refine(
    problem: Problem, progress: Progress, tol: Array, capacity: int, bands: bool
) -> Progress:
    """Refines until the gap is within `tol`, or rounding or the budget stops it."""
    bands &= _band.applies(problem)
    slots = capacity if problem.graph.kind != "chain" else max(capacity // 2, 64)
    # A round on a forest is cheap, so it pays to skip the coarsest, which seldom narrows anything.
    is_ample = problem.graph.is_forest and capacity >= 4 * _windows.FIRST_CELLS * len(problem.y)
    windows, spacing = _windows.initial(problem, _windows.FIRST_CELLS * (1 + is_ample), slots)
    # The last chunk of costs may run past the cells in use.
    zeros = jnp.zeros(capacity + _tabulate.chunk_size(capacity) * 2, problem.y.dtype)
    state = _State(
        windows=windows,
        progress=progress,
        fixed=jnp.zeros(problem.graph.size, bool),
        fixed_gap=jnp.zeros((), problem.y.dtype),
        box=(progress.x, progress.x),
        active=jnp.array(True),
        is_band=jnp.array(False),
        has_band=jnp.array(_band.applies(problem)),
        slopes=Slopes(zeros, zeros, zeros, zeros),
        scratch=_narrowing.scratch_for(problem, len(zeros)),
        marks=jnp.zeros(slots + 1, jnp.int32),
    )

    def goes_on(state: _State) -> Array:
        rounds = state.progress.rounds - progress.rounds
        return state.active & ~is_within(state.progress, tol) & (rounds < _MAX_ROUNDS)

    def step(state: _State) -> _State:
        state = _round(problem, tol, spacing, capacity, bands, state)
        return _restart_from_band(problem, capacity, state) if bands else state

    return while_loop(goes_on, step, state).progress
