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


def _reachable(arcs: sparse.sparray, start: int) -> NDArray[np.bool_]:
    reached = np.zeros(arcs.shape[0], bool)
    reached[csgraph.breadth_first_order(arcs, start, return_predecessors=False)] = True
    return reached


def _contract(residual: sparse.csr_array, remaining: float) -> tuple[sparse.csr_array, Indices]:
    """Merges nodes that no cut of capacity `remaining` can separate. Terminals stay 0 and 1."""
    wide = residual > remaining
    _, label = csgraph.connected_components(wide, connection="strong")
    label = np.where(_reachable(wide, 0), 0, np.where(_reachable(wide.T, 1), 1, label + 2))
    distinct, label = np.unique(label, return_inverse=True)
    arcs = residual.tocoo()
    tails, heads = label[arcs.row], label[arcs.col]
    keep = (tails != heads) & (heads != 0) & (tails != 1) & (tails + heads != 1)
    return _network(len(distinct), tails[keep], heads[keep], arcs.data[keep]), label


def least_cut(cost: Floats, tails: Indices, heads: Indices, capacity: Floats) -> NDArray[np.bool_]:
    """The least set of nodes that minimizes its cost plus the capacity of the arcs that leave it.

    Each pass rounds the capacities down to integers and pushes a maximum flow. The residual
    capacity of its cut bounds the flow that remains, so the next pass can use a finer unit, on a
    graph in which wider arcs are contracted. It ends when no flow remains.
    """
    gains, pays = np.flatnonzero(cost < 0), np.flatnonzero(cost > 0)
    network = _network(
        len(cost) + 2,
        np.concatenate([tails + 2, np.zeros_like(gains), pays + 2]),
        np.concatenate([heads + 2, gains + 2, np.ones_like(pays)]),
        np.concatenate([capacity, -cost[gains], cost[pays]]),
    )
    node: Indices = np.arange(len(cost)) + 2
    remaining = min(-cost[gains].sum(), cost[pays].sum())
    while remaining > 0:
        exponent = int(np.frexp(remaining)[1]) - _BITS
        rounded = network.copy()
        rounded.data = np.ldexp(np.minimum(network.data, 2 * remaining), -exponent).astype(np.int32)
        rounded.data = np.minimum(rounded.data, 2**30 - 1)
        flow = csgraph.maximum_flow(rounded, 0, 1).flow
        chosen = _reachable(rounded > flow, 0)
        flow.data = np.ldexp(flow.data.astype(float), exponent)
        network = network - flow
        leaving = np.repeat(chosen, np.diff(network.indptr)) & ~chosen[network.indices]
        remaining = network.data[leaving].sum()
        if remaining > 0:
            network, label = _contract(network, remaining)
            node = label[node]
    return _reachable(network > 0, 0)[node]
