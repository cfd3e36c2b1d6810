"""What an order is made of. `isojax.orders` builds them."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isojax._src.core.numerics.aliases import NumpyOrJax

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """The constraints `x[upper] >= x[lower]`, among nodes numbered so that `upper > lower`.

    The constraints are the edge set E of the paper's equation (4). Only a graph that does not bind,
    and is no forest, may number its nodes in any way.

    Attributes:
      kind: Decides the algorithm. A forest has no cycle even when directions are ignored. A
        lattice is a two-dimensional grid in row-major order.
      size: The number of nodes.
      upper: The upper end of each edge. A chain stores no edges.
      lower: The lower end of each edge.
      parent: In a forest, each node's neighbour towards its root. A root is its own parent.
      visit: In a forest, the sequence in which a walk visits the nodes. Each node comes after its
        subtrees, and of those the largest comes first.
      light_depth: In a forest, the number of light nodes on the path from each node to its root.
        A node is light unless it has the largest subtree among its siblings. A walk along `visit`
        can keep each node's message at that depth of a short stack.
      height: A number above every light depth. It is at most log2(size) + 1.
      columns: The width of a lattice.
      slant: In a lattice whose rows are shifted against one another, the number of columns by
        which each row is shifted from the row before it.
      binds: Whether the edges are constraints. If not, they only carry a penalty.
    """

    kind: Literal["chain", "forest", "lattice", "dag"] = dataclasses.field(metadata=_STATIC)
    size: int = dataclasses.field(metadata=_STATIC)
    upper: Any = None
    lower: Any = None
    parent: Any = None
    visit: Any = None
    light_depth: Any = None
    height: int = dataclasses.field(default=1, metadata=_STATIC)
    columns: int = dataclasses.field(default=0, metadata=_STATIC)
    slant: Any = None
    binds: bool = dataclasses.field(default=True, metadata=_STATIC)

    def __setstate__(self, state: dict[str, object]) -> None:
        # Earlier releases pickled `light_depth` under another name.
        vars(self).update({"light_depth" if k == "tier" else k: v for k, v in state.items()})

    @property
    def is_forest(self) -> bool:
        return self.kind in ("chain", "forest")

    @property
    def has_vector_code(self) -> bool:
        """Whether every kernel has a form for accelerators on this graph."""
        return self.kind == "chain" or not self.num_edges

    @property
    def is_total(self) -> bool:
        """Whether every feasible point is sorted."""
        return self.kind == "chain" and self.binds

    def edges(self) -> tuple[Any, Any]:
        """The upper and lower ends of the edges."""
        if self.kind != "chain":
            return self.upper, self.lower
        nodes = jnp.arange(self.size, dtype=jnp.int32)
        return nodes[1:], nodes[:-1]

    def at_edges(self, values: Array) -> tuple[Array, Array]:
        """The values of the nodes at the upper ends of the edges, and at the lower ends."""
        if self.kind != "chain":
            return values[self.upper], values[self.lower]
        return values[1:], values[:-1]

    def to_nodes(self, at_upper: Array, at_lower: Array) -> Array:
        """Adds up by node what each edge gives to its upper end, and to its lower end."""
        zeros = jnp.zeros((self.size, *at_upper.shape[1:]), at_upper.dtype)
        if self.kind != "chain":
            return zeros.at[self.upper].add(at_upper).at[self.lower].add(at_lower)
        return jnp.concatenate([zeros[:1], at_upper]) + jnp.concatenate([at_lower, zeros[:1]])

    def at_children(self, values: Array) -> Array:
        """For each node of a forest, the value on the edge to its parent; zero for a root."""
        if self.kind == "chain":
            return jnp.pad(values, (0, 1))
        child = jnp.where(self.parent[self.upper] == self.lower, self.upper, self.lower)
        # Padding adds edges from a node to itself.
        values = jnp.where(self.upper != self.lower, values, 0)
        return jnp.zeros(self.size, values.dtype).at[child].add(values)

    def listed(self) -> "Graph":
        """The graph as a plain list of edges, which is how the host takes it."""
        return Graph("dag", self.size, *self.edges(), binds=self.binds)

    def walk(self) -> "Graph":
        """The graph without the arrays that a walk does not read, which `fused` would refuse."""
        return dataclasses.replace(self, upper=None, lower=None, light_depth=None)

    def copies(self, count: int) -> "Graph":
        """A graph of `count` copies of this one.

        The copies of a chain or lattice are joined where they meet, so the caller must keep them
        apart by giving them different groups.
        """

        def repeat(nodes: Array) -> Array:
            return (nodes[None] + self.size * jnp.arange(count, dtype=jnp.int32)[:, None]).ravel()

        light_depth = None if self.light_depth is None else jnp.tile(self.light_depth, count)
        return dataclasses.replace(
            jax.tree.map(repeat, self), size=count * self.size, light_depth=light_depth
        )

    @property
    def num_edges(self) -> int:
        return max(self.size - 1, 0) if self.kind == "chain" else self.upper.shape[-1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Order:
    """A partial order on the entries of an array. Build one with `isojax.orders`.

    It is a pytree, and it compares and hashes by content, so it can be a traced or a static
    argument of a jitted function. Its only public attribute is `shape`, the shape of the arrays
    that it orders.
    """

    shape: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    _graph: Graph
    # The edges as the user gave them, if `_graph` leaves out any that constrain nothing new.
    _given: Graph | None = None
    # The axes to reverse, before the entries are flattened.
    _flip: tuple[int, ...] = dataclasses.field(default=(), metadata=_STATIC)
    # The node of each entry, and the entries sorted by node. None stands for the identity.
    _node: Any = None
    _sorter: Any = None
    # Whether a node can hold any number of entries, rather than exactly one.
    _tied: bool = dataclasses.field(default=False, metadata=_STATIC)
    # For each edge that the user listed, its number in the graph of the edges as given. None stands
    # for a list that is sorted and has no duplicates, or for an order that was built without one.
    _listed: Any = None

    def _content(self) -> tuple[Hashable, ...]:
        leaves, structure = jax.tree.flatten(self)
        return structure, *(np.asarray(leaf).tobytes() for leaf in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Order) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def __repr__(self) -> str:
        return f"Order(shape={self.shape}, {self._graph.kind} of {self._graph.size} nodes)"


def _opaque(array: NumpyOrJax) -> Array:
    """Hides an array from XLA's constant folding.

    Inside a caller's `jit` an order may be a constant, and folding it would take seconds.
    """
    return jax.lax.optimization_barrier(jnp.asarray(array))


def structure_of(order: Order, *, as_given: bool = False) -> Graph:
    """The order's graph as it is stored, for host code and for its kind and sizes.

    A penalty on the edges needs them `as_given`, with those that other edges imply.
    """
    return order._given if as_given and order._given is not None else order._graph


def graph_of(order: Order, *, as_given: bool = False) -> Graph:
    """`structure_of`, for traced code to compute with."""
    return jax.tree.map(_opaque, structure_of(order, as_given=as_given))


def constraints_of(order: Order) -> Graph:
    """`graph_of`, with every constraint that was given, even one that others imply."""
    return graph_of(order, as_given=structure_of(order, as_given=True).binds)


def for_penalty(order: Order, *, binds: bool) -> Order:
    """The order with its edges as they were given, which are constraints only if `binds`."""
    graph = dataclasses.replace(structure_of(order, as_given=True), binds=binds)
    return dataclasses.replace(order, _graph=graph, _given=None, _listed=None)


def chain_through(sorter: Array, owner: Array) -> Order:
    """The chain in which entry `sorter[i]` belongs to node `owner[i]`. Both may be traced."""
    node = jnp.zeros_like(owner).at[sorter].set(owner)
    return Order(owner.shape, Graph("chain", len(owner)), _node=node, _sorter=sorter, _tied=True)


def owner_of(order: Order) -> Array | None:
    """The node of each entry of `arrange(order, ...)`, or None if entry i belongs to node i."""
    return _opaque(order._node)[_opaque(order._sorter)] if order._tied else None


def arrange(order: Order, values: Array) -> Array:
    """Flattens the leading axes, which have the order's shape, and sorts them by node."""
    rest = values.shape[len(order.shape) :]
    flat = jnp.flip(values, order._flip).reshape(math.prod(order.shape), *rest)
    return flat if order._sorter is None else flat[order._sorter]


def spread(order: Order, values: Array) -> Array:
    """Gives each entry the value of its node."""
    flat = values if order._node is None else values[order._node]
    return jnp.flip(flat.reshape(order.shape + values.shape[1:]), order._flip)


def nodes_of_entries(order: Order) -> np.ndarray:
    """The node of each entry of a concrete order, on the host."""
    nodes = np.arange(order._graph.size) if order._node is None else np.asarray(order._node)
    return np.flip(nodes.astype(np.int32).reshape(order.shape), order._flip)


def collect(order: Order, values: Array) -> Array:
    """Adds up, by node, an array whose leading axes have the order's shape."""
    return node_sum(arrange(order, values), owner_of(order), order._graph.size)


def of_first_entries(order: Order, values: Array) -> Array:
    """Gives each node the value of its first entry, which undoes `spread`."""
    if not order._tied:
        return arrange(order, values)
    counts = collect(order, jnp.ones(order.shape, jnp.int32))
    return arrange(order, values)[jnp.cumsum(counts) - counts]


def node_sum(values: Array, owner: Array | None, size: int) -> Array:
    """Adds up arranged entries by node."""
    return values if owner is None else jax.ops.segment_sum(values, owner, size)


def at_entries(values: Array, owner: Array | None) -> Array:
    """Repeats each node's value for its arranged entries."""
    return values if owner is None else values[owner]
