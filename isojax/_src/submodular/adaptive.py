"""The continuous minimum of any submodular function of bounded curvature, with a proof.

All variables share a lattice. Each round solves the strongly convex problem within their windows,
whose one solution gives the lattice's minimum and those of both tilted functions. Then it halves
the cells. `docs/certificate.md` has the proof.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.interface.progress import show_progress
from isojax._src.interface.solution import is_within, rounding
from isojax._src.numerics import floats
from isojax._src.numerics.loops import as_int, indices, while_loop
from isojax._src.numerics.transforms import varying_like
from isojax._src.numerics.xla_hints import where
from isojax._src.orders.order import Graph
from isojax._src.orders.traversal import envelope
from isojax._src.projection.cone import onto_shifted_cone
from isojax._src.submodular import frank_wolfe_steps, greedy_pass
from isojax._src.submodular.certificate import along, audit, finite_subgradient
from isojax._src.submodular.oracles import MAX_LATTICE

# A round runs at the least of these numbers of cells that holds every window. Each is compiled.
_WIDTHS = (32, 128, 512)
# A cell's tilt is at least this share of the greatest, so that the projection stays well scaled.
_LEAST_TILT = 1e-4
# A round ends once its gaps are one tilt for every so many variables. Windows are then only a few
# cells wider than exact solutions would leave them.
_VARIABLES_PER_TILT = 16


class Box(NamedTuple):
    """The function of one value for each node, its curvatures, and the first lattice."""

    fun: Callable[[Array], Array]
    graph: Graph
    curvature: Array
    knots: Array


class Search(NamedTuple):
    """The best point and bound so far; and windows on the lattice that was halved so many times."""

    x: Array
    value: Array
    bound: Array
    rounding: Array
    # Rounding is that of the largest value in the windows, so it may still fall as they narrow.
    is_settled: Array
    refuted: Array
    steps: Array
    first: Array
    last: Array
    halvings: Array


class _Inner(NamedTuple):
    """Frank-Wolfe's state, and what it shows of the function tilted up, as it is, and down."""

    dual: frank_wolfe_steps.Dual
    values: Array
    gaps: Array
    search: Search


def _levels(box: Box, search: Search, width: int) -> Array:
    """Each node's values, from its first level on. Those past its last are copies of that."""
    level = jnp.minimum(search.first[:, None] + indices(width + 1)[None], search.last[:, None])
    knot, parts = level >> search.halvings, 1 << search.halvings
    a, b = (jnp.take(box.knots, index, mode="clip") for index in (knot, knot + 1))
    return jnp.minimum(a + (b - a) * ((level % parts).astype(a.dtype) / parts.astype(a.dtype)), b)


def _curves_too_much(
    box: Box, oracle: Callable[[Array], Array], table: Array, noise: Array
) -> Array:
    """Whether a second difference refutes a curvature. Each node crosses its window in turn."""
    size, width = len(table), table.shape[1] - 1
    raised = jnp.repeat(indices(size)[::-1], width)
    rises = jnp.diff(greedy_pass.evaluate(oracle, raised, size)).reshape(size, width)[::-1]
    a, b = jnp.diff(table)[:, :-1], jnp.diff(table)[:, 1:]
    # This is how far the middle level lies below the chord, beyond what the curvature allows.
    excess = (a * rises[:, 1:] - b * rises[:, :-1]) / (a + b) - box.curvature[:, None] * a * b / 2
    return (excess > 16 * noise).any()


def _round(box: Box, tol: Array, max_steps: int, width: int, search: Search) -> Search:
    table, size = _levels(box, search, width), box.graph.size
    tilts = box.curvature[:, None] * jnp.diff(table) ** 2 / 2
    tilt, dip = tilts.max(), tilts.max(axis=1).sum() / 4
    metric = jnp.maximum(where(tilt > 0, tilts / tilt, 1), _LEAST_TILT)
    signs, tilts_noise = jnp.array([1, 0, -1], table.dtype), rounding(tilt * metric.sum())
    project = functools.partial(onto_shifted_cone, box.graph, search.first, metric)

    def point(levels: Array) -> Array:
        return table[indices(size), levels]

    def oracle(levels: Array) -> Array:
        return box.fun(point(levels))

    def surpluses(dual: frank_wolfe_steps.Dual) -> Array:
        """What each tilted minorant gains by climbing each cell."""
        return metric[None] * (dual.survival[None] - tilt * signs[:, None, None])

    def least_tilted(path: greedy_pass.Pass, sign: Array) -> Array:
        """The least tilted value on the path. A running sum drifts, so it only finds the place."""
        best = as_int(jnp.argmin(path.values + sign * tilt * jnp.pad(along(path, metric), (1, 0))))
        return path.values[best] + sign * tilt * where(path.position < best, metric, 0).sum()

    def step(inner: _Inner) -> _Inner:
        path, old = greedy_pass.greedy(oracle, inner.dual.survival), inner.search
        dual = frank_wolfe_steps.corrected(inner.dual, finite_subgradient(path), project, metric)
        values = jnp.minimum(inner.values, jax.vmap(functools.partial(least_tilted, path))(signs))
        bounds = path.values[0] - jnp.maximum(surpluses(dual), 0).sum(axis=(1, 2))
        noise, excess = audit(path, dual.average)
        least = where(jnp.isfinite(path.values).all(), path.values.min(), jnp.nan)
        new = old._replace(
            x=where(least < old.value, point(path.best_levels), old.x),
            value=jnp.minimum(least, old.value),
            bound=jnp.maximum(bounds[1] - dip - noise, old.bound),
            rounding=noise,
            is_settled=(search.halvings > 0) & (2 * noise >= search.rounding),
            refuted=old.refuted | (excess > 16 * noise),
            steps=old.steps + 1,
        )
        return _Inner(dual, values, jnp.maximum(values - bounds, 0) + noise + tilts_noise, new)

    def goes_on(inner: _Inner) -> Array:
        noise = inner.search.rounding + tilts_noise
        enough = jnp.maximum(tilt * max(size / _VARIABLES_PER_TILT, 1), 2 * noise)
        has_time = inner.search.steps < search.steps + max_steps
        return (inner.gaps.max() > enough) & has_time & _is_open(inner.search, tol)

    unknown = jnp.full(3, jnp.inf, table.dtype)
    inner = while_loop(
        goes_on, step, _Inner(frank_wolfe_steps.start(metric), unknown, unknown, search)
    )
    up, _, down = surpluses(inner.dual)
    # A minimizer climbs every cell that it could not do without, and none that it could not afford.
    needed = jnp.cumsum(jnp.maximum(up, 0)[:, ::-1], axis=1) > inner.gaps[0]
    afforded = jnp.cumsum(jnp.maximum(-down, 0), axis=1) <= inner.gaps[2]
    first, last = (
        jnp.minimum(search.first + cells.sum(axis=1, dtype=jnp.int32), search.last)
        for cells in (needed, afforded)
    )
    first, last = envelope(box.graph, first, above=True), envelope(box.graph, last)
    return inner.search._replace(
        refuted=inner.search.refuted | _curves_too_much(box, oracle, table, inner.search.rounding),
        first=2 * jnp.minimum(first, last),
        last=2 * last,
        halvings=search.halvings + 1,
    )


def is_closed(search: Search, tol: Array) -> Array:
    allowance = where(search.is_settled, 4 * search.rounding, 0)
    return is_within(search.value, search.bound, tol, allowance)


def _is_open(search: Search, tol: Array) -> Array:
    return ~is_closed(search, tol) & ~search.refuted & ~jnp.isnan(search.value)


def solve(
    fun: Callable[[Array], Array],
    graph: Graph,
    curvature: Array,
    bounds: tuple[Array, Array],
    num_levels: int,
    tol: Array,
    max_steps: int,
    shows: bool,
) -> Search:
    """Refines until the gap is within `tol`. Bounds are scalars, or ordered ones by node."""
    low, high = bounds
    knots = floats.linspace(low.min(), high.max(), num_levels)
    if low.ndim:
        # Each bound is a level, so that no cell is partly out of bounds.
        knots = jnp.concatenate([knots, low, high])
        knots = jnp.unique(knots, size=len(knots), fill_value=high.max())
    first, last = (
        jnp.broadcast_to(as_int(jnp.searchsorted(knots, end)), graph.size) for end in bounds
    )
    box, infinity = Box(fun, graph, curvature, knots), jnp.array(jnp.inf, knots.dtype)
    widths = [width for width in _WIDTHS if width * graph.size <= MAX_LATTICE]
    widths += [len(knots)] * (len(knots) - 1 > max(widths, default=0))
    rounds = [functools.partial(_round, box, tol, max_steps, width) for width in widths]
    # Levels must fit 32 bits, and differ as floats.
    most = min(30, jnp.finfo(knots.dtype).nmant) - len(knots).bit_length()

    def goes_on(search: Search) -> Array:
        fits = (search.last - search.first).max() <= widths[-1]
        return _is_open(search, tol) & fits & (search.halvings <= most)

    def step(search: Search) -> Search:
        tier = jnp.searchsorted(jnp.array(widths, jnp.int32), (search.last - search.first).max())
        search = lax.switch(tier, rounds, search)
        if shows:
            show_progress("step", search.steps, search.value, search.bound, ~goes_on(search))
        return search

    zero, no = jnp.int32(0), jnp.array(False)
    start = Search(
        knots[first], infinity, -infinity, jnp.zeros_like(infinity), no, no, zero, first, last, zero
    )
    # Under `shard_map`, every round must give results that vary alike.
    start = jax.tree.map(lambda part: varying_like(part, fun(start.x).astype(part.dtype)), start)
    search = while_loop(goes_on, step, start)
    return search._replace(
        refuted=search.refuted | (search.bound > search.value + 16 * search.rounding)
    )
