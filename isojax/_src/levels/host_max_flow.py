"""Host code: a minimum cut with float64 capacities, from SciPy's 32-bit maximum flow."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

Floats = NDArray[np.float64]
Indices = NDArray[np.integer]

# SciPy adds an arc's capacity to the flow on its reverse, which must still fit 31 bits.
_BITS = 29


def _network(size: int, tails: Indices, heads: Indices, capacity: NDArray) -> sparse.csr_array:
    ends = tails.astype(np.int32, copy=False), heads.astype(np.int32, copy=False)
    return sparse.csr_array((capacity, ends), shape=(size, size))


def _scaled(values: NDArray, exponent: int) -> Floats:
    """`np.ldexp`, several times faster. Each factor is a float, though their product may not be."""
    return values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)


def _uncut(size: int) -> sparse.csr_array:
    """The arcs that cross no cut: from the sink to every node, and from the rest to the source."""
    nodes = np.arange(size, dtype=np.int32)
    heads = np.concatenate([nodes, 0 * nodes[2:]])
    starts = np.concatenate([0 * nodes[:2], size - 1 + nodes[1:]])
    return sparse.csr_array((np.ones(len(heads)), heads, starts), shape=(size, size))


def _contract(residual: sparse.csr_array, remaining: float) -> tuple[sparse.csr_array, Indices]:
    """Merges nodes that no cut of capacity `remaining` can separate. Terminals stay 0 and 1."""
    capacity, residual.data = residual.data, (residual.data > remaining).astype(float)
    wide = residual + _uncut(residual.shape[0])
    count, label = csgraph.connected_components(wide, connection="strong")
    label = np.where(label == label[0], 0, np.where(label == label[1], 1, label + 2))
    tails, heads = np.repeat(label, np.diff(residual.indptr)), label.take(residual.indices)
    keep = np.flatnonzero((tails != heads) & (heads != 0) & (tails != 1) & (tails + heads != 1))
    return _network(count + 2, tails[keep], heads[keep], capacity[keep]), label


def _terminal_capacity(network: sparse.csr_array) -> float:
    """A bound on the flow: what can leave the source, or what can enter the sink."""
    return min(network.data[: network.indptr[1]].sum(), network.data[network.indices == 1].sum())


def least_cut(cost: Floats, tails: Indices, heads: Indices, capacity: Floats) -> NDArray[np.bool_]:
    """The least set of nodes that minimizes its cost plus the capacity of the arcs that leave it.

    Each pass rounds the capacities down to integers and pushes a maximum flow. What rounding left
    of the full arcs bounds the flow that remains, so the next pass can use a finer unit, on a
    graph in which wider arcs are contracted. It ends when no flow remains.
    """
    gains, pays = np.flatnonzero(cost < 0), np.flatnonzero(cost > 0)
    # With the terminals' arcs first, each node's come in sequence, and SciPy need not sort them.
    network = _network(
        len(cost) + 2,
        np.concatenate([np.zeros_like(gains), pays + 2, tails + 2], dtype=np.int32),
        np.concatenate([gains + 2, np.ones_like(pays), heads + 2], dtype=np.int32),
        np.concatenate([-cost[gains], cost[pays], capacity]),
    )
    node: Indices = np.arange(len(cost)) + 2
    remaining = _terminal_capacity(network)
    while remaining > 0:
        exponent = int(np.frexp(remaining)[1]) - _BITS
        capacity = network.data
        network.data = np.minimum(_scaled(capacity, -exponent), 2**30 - 1).astype(np.int32)
        flow = csgraph.maximum_flow(network, 0, 1).flow
        network.data, flow.data = capacity, _scaled(flow.data, exponent)
        residual = network - flow
        remaining = residual.data[residual.data < np.ldexp(1.0, exponent)].sum()
        network, label = _contract(residual, remaining)
        node, remaining = label[node], min(remaining, _terminal_capacity(network))
    network.eliminate_zeros()
    is_reached = np.zeros(network.shape[0], bool)
    is_reached[csgraph.breadth_first_order(network, 0, return_predecessors=False)] = True
    return is_reached[node]
