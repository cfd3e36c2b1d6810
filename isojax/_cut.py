"""Minimum cuts as JAX functions, through a callback to the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isojax import _cut_graph
from isojax._order import Graph
from isojax._rows import Penalty, Rows


def on_host(function: Callable[..., Any], like: Array, *args: Array) -> Array:
    """Calls a NumPy function whose result has the shape and type of `like`.

    Floats travel as 32-bit words, because the callback's thread does not see a local
    `jax.enable_x64` and would round float64 arguments and refuse a float64 result.
    """

    def words(array: Array) -> Array:
        return (
            jax.lax.bitcast_convert_type(array, jnp.int32) if array.dtype == np.float64 else array
        )

    wide = [array.dtype == np.float64 for array in args]
    dtype, result = like.dtype, jax.eval_shape(words, like)

    def call(*received: Any) -> np.ndarray:
        arrays = [np.asarray(array, order="C") for array in received]
        arrays = [a.view(np.float64)[..., 0] if w else a for a, w in zip(arrays, wide, strict=True)]
        with np.errstate(all="ignore"):
            answer = np.array(function(*arrays), dtype, order="C", ndmin=1)
        return answer.view(result.dtype).reshape(result.shape)

    shape = jax.ShapeDtypeStruct(result.shape, result.dtype)
    answer = jax.pure_callback(call, shape, *map(words, args), vmap_method="sequential")
    return jax.lax.bitcast_convert_type(answer, dtype) if dtype == np.float64 else answer


def check_size(graph: Graph, levels: int, smooth: bool = False) -> None:
    """Refuses a cut graph with more arcs than the host can be expected to hold."""
    steps = levels - 1
    arcs = steps * (2 * graph.size + graph.num_edges * (1 + steps * smooth))
    if arcs > _cut_graph.MAX_ARCS:
        raise ValueError(
            f"The minimum cut for {graph.size:,} nodes, {graph.num_edges:,} edges and {levels:,} "
            f"levels has {arcs:,} arcs, and the limit is {_cut_graph.MAX_ARCS:,}. Reduce "
            "num_levels, the number of points or the number of edges."
        )


def choose_by_costs(graph: Graph, costs: Array, penalty: Penalty | None, *, narrow: bool) -> Array:
    """The least ordered levels of least total cost, for costs of shape (nodes, levels).

    With `narrow`, which needs there to be no penalty, coarser cuts first rule out most levels.
    """
    choose = functools.partial(_cut_graph.choose_by_costs, narrow=narrow)
    like = jnp.zeros(graph.size, jnp.int32)
    return on_host(choose, like, costs, *graph.edges(), *(penalty or ()))


def choose_by_slopes(graph: Graph, rows: Rows, slopes: Array, penalty: Penalty | None) -> Array:
    """The same within ranges, from the cells' slopes; or -1s if the cut is too large."""
    arguments = slopes, *rows, *graph.edges(), *(penalty or ())
    return on_host(_cut_graph.choose_by_slopes, rows.first, *arguments)


def choose_upper_set(graph: Graph, cost: Array, group: Array) -> Array:
    """`_upper_set.choose` on any graph."""
    upper, lower = graph.edges()
    joined = group[upper] == group[lower]
    return on_host(_cut_graph.choose_upper_set, cost < 0, cost, joined, upper, lower)
