"""Host code that finds the graph on which a sum of terms is solved. Read `structure` first.

Its edges are those of the order, and the pairs of nodes that share a term.
"""

import bisect
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from isojax._src.core.kernels import host_cuts
from isojax._src.core.numerics import closures
from isojax._src.core.numerics.aliases import NumpyOrJax
from isojax._src.core.numerics.transforms import is_traced
from isojax._src.core.orders import host_structure
from isojax._src.core.orders.order import Graph, Order, nodes_of_entries, structure_of
from isojax._src.engine.terms import host_reading, program
from isojax._src.engine.terms.host_reading import BlackBox, Reads
from isojax._src.engine.terms.program import Values

# The tables of all the edges may have this many entries, each of which takes up to 60 bytes.
MAX_ENTRIES = 2**26
# Filling the tables may take this many evaluations of a term, which is about a minute.
_MAX_WORK = 2**34
# Which pairs of nodes the order compares is found from a matrix of at most this size.
_MAX_COMPARISONS = 2**25

_Indices = NDArray[np.integer]
_Mask = NDArray[np.bool_]


class Structure(NamedTuple):
    """Where the terms of a function belong, and how to evaluate them at all pairs of levels.

    Attributes:
      graph: The edges, each of which has a table. They constrain nothing by themselves.
      is_ordered: For each edge, whether the order puts its upper node above its lower one.
      nodes: For each array of terms, the node of each term of one variable, and else the number of
        nodes. It is None for an array that has no such term.
      edges: For each array of terms, the edge of each term of two variables, in the same way.
      sides: For each sweep, a division of the nodes in two. A sweep puts each side at one level,
        and tries all the pairs of levels. That fills the table of every edge between the sides.
      sweep: For each edge, a sweep that separates its nodes.
      most_terms: The greatest number of terms that one node or edge has.
    """

    graph: Graph
    is_ordered: NumpyOrJax
    nodes: list[NumpyOrJax | None]
    edges: list[NumpyOrJax | None]
    sides: NumpyOrJax
    sweep: NumpyOrJax
    most_terms: NumpyOrJax

    @property
    def has_pairs(self) -> bool:
        return any(each is not None for each in self.edges)


def _sweeps(size: int, upper: _Indices, lower: _Indices) -> tuple[_Mask, _Indices]:
    """A few divisions of the nodes that separate every edge, and one such division for each edge.

    One division serves a bipartite graph. For any other, two nodes differ in a bit of their
    numbers.
    """
    # In a bipartite graph, a node and its twin lie in different components of the double cover.
    cover = host_structure.adjacency_of(
        2 * size, np.r_[upper, upper + size], np.r_[lower + size, lower]
    )
    component = csgraph.connected_components(cover, directed=False)[1]
    bits = (np.arange(size) >> np.arange(size.bit_length())[:, None]) % 2 == 1
    sides = np.vstack([component[:size] < component[size:], bits])
    used, sweep = np.unique(
        (sides[:, upper] != sides[:, lower]).argmax(axis=0), return_inverse=True
    )
    return sides[used], sweep.astype(np.int32)


def _is_ordered(order: Graph, upper: _Indices, lower: _Indices, is_edge: _Mask) -> _Mask:
    """Whether the order compares each pair. A term may be undefined where it breaks the order."""
    if order.kind == "chain" or not order.num_edges:
        return np.full(len(upper), order.num_edges > 0)
    if order.kind == "lattice":
        return upper % order.columns >= lower % order.columns
    sources, source = np.unique(lower[~is_edge], return_inverse=True)
    if len(sources) * order.size > _MAX_COMPARISONS:
        raise BlackBox("too many of its terms join nodes that are no neighbours in the order")
    upwards = host_structure.adjacency_of(
        order.size, np.asarray(order.lower), np.asarray(order.upper)
    )
    distances = csgraph.dijkstra(upwards, indices=sources, unweighted=True)
    found = is_edge.copy()
    found[~is_edge] = np.isfinite(distances[source, upper[~is_edge]])
    return found


def _keys_of_edges(order: Graph) -> _Indices:
    """Each edge as one number, from which `divmod` by the number of nodes gives its two ends."""
    if order.kind == "chain" or not order.num_edges:
        lower = np.arange(order.num_edges)
        return (lower + 1) * order.size + lower
    return np.asarray(order.upper, np.int64) * order.size + np.asarray(order.lower)


def _assembled(order: Graph, reads: Sequence[Reads]) -> Structure:
    size, of_order = order.size, _keys_of_edges(order)
    keys = [each.greatest.astype(np.int64) * size + each.least for each in reads]
    are_pairs = [each.least < each.greatest for each in reads]
    are_single = [(each.least == each.greatest) & (each.least >= 0) for each in reads]
    every = np.unique(np.concatenate([of_order, *map(np.compress, are_pairs, keys)]))
    upper, lower = np.divmod(every, size)

    def where_any(is_own: _Mask, numbers: _Indices, absent: int) -> NumpyOrJax | None:
        return np.where(is_own, numbers, absent).astype(np.int32) if is_own.any() else None

    nodes = [where_any(own, each.least, size) for own, each in zip(are_single, reads, strict=True)]
    edges = [
        where_any(own, np.searchsorted(every, each), len(every))
        for own, each in zip(are_pairs, keys, strict=True)
    ]
    graph = dataclasses.replace(host_structure.classify(size, upper, lower), binds=False)
    is_ordered = _is_ordered(order, upper, lower, np.isin(every, of_order))
    owned = np.concatenate([np.zeros(0, int), *(each[each >= 0] for each in keys)])
    most_terms = np.asarray(np.unique(owned, return_counts=True)[1].max(initial=0), np.int32)
    return Structure(graph, is_ordered, nodes, edges, *_sweeps(size, upper, lower), most_terms)


@dataclasses.dataclass(frozen=True)
class _Question:
    """All on which a structure depends. Arrays compare by their bytes."""

    program: closures.Program
    order: Order
    contents: tuple[tuple[int, bytes], ...]
    constants: Values = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=16)
def _answer(question: _Question) -> Structure | str:
    """The structure, or the reason why there is none."""
    parts, order = program.divided(question.program), question.order
    try:
        # The operations that move data run at once, even if `minimize` is being traced.
        with jax.core.eval_context():
            reads = host_reading.reads_of_terms(parts, question.constants, nodes_of_entries(order))
        return _assembled(structure_of(order), reads)
    except BlackBox as reason:
        return str(reason)


def most_levels(found: Structure, fun: closures.Traced, has_tables: bool = True) -> int:
    """The greatest number of levels at which the terms, the tables and any cut are within limits.

    A sum with no term in two variables can do without tables for the order's edges.
    """
    parts, graph = program.divided(fun.programs[0]), found.graph
    sizes = [parts.types[number].size for each in parts.of_terms for number in each.results]
    largest = max([graph.size, *sizes])

    def is_too_many(count: int) -> bool:
        pairs = count**2 * has_tables
        arcs = 0 if graph.is_forest else host_cuts.num_arcs(graph, count, has_tables)
        return (
            largest * count > host_reading.MAX_ELEMENTS
            or graph.num_edges * pairs > MAX_ENTRIES
            or len(found.sides) * largest * pairs > _MAX_WORK
            or arcs > host_cuts.MAX_ARCS
        )

    return bisect.bisect(range(1, MAX_ENTRIES), False, key=is_too_many)


def structure(fun: closures.Traced, order: Order) -> Structure | str:
    """The structure of a scalar function of ordered variables; or why it counts as a black box."""
    if fun.programs[0].jaxpr.effects:
        return "it has a side effect, such as printing"
    if is_traced(order):
        return "the order is traced. Close over the order instead"
    every, parts = fun.constants(), program.divided(fun.programs[0])
    deciding = host_reading.deciding_constants(parts)
    constants = {number: every[number] for number in deciding if not is_traced(every[number])}
    contents = tuple((number, np.asarray(value).tobytes()) for number, value in constants.items())
    return _answer(_Question(fun.programs[0], order, contents, constants))
