"""Host code: Hochbaum's pseudoflow algorithm for a minimum cut, compiled by Numba.

The paper cites it in section 4.4. It is described in D. Hochbaum, "The pseudoflow algorithm: a new
algorithm for the maximum-flow problem", Operations Research 56 (2008).

No library serves. SciPy's maximum flow takes only 32-bit capacities, and is several times slower on
our graphs. PyMaxflow, the paper's choice, is GPL.

There is no source and no sink. Each node starts with an excess, which is minus its cost, and flow
moves excess to the nodes that have a deficit. The nodes are kept in trees, in which only a root may
have an excess or a deficit. A tree whose root has an excess is strong.

An arc is residual if it has capacity left. Each node has a label, which is at most its distance to
a deficit along residual arcs. Labels never fall on the way from a root to a leaf. The algorithm is:

    while there is a strong tree:
        take one whose root has the highest label
        if no node has the label just below:
            no deficit can be reached from the tree, so retire it
        elif a node of the tree with that label has a residual arc to a node one label lower:
            hang the tree from that arc
            push the root's excess along the path to the new root
            wherever an arc has too little capacity, split off the part below it as a strong tree
        else:
            raise the labels of those nodes by one

At the end, the nodes that an excess can reach are the least set of least cost.

Amounts of flow are kept as the sum of two floats, which has 106 bits. So a tiny cost survives
beside a huge one, and costs that cancel exactly leave exactly zero.
"""

import math

import numba
import numpy as np

from isojax._src.core.numerics.host_numba import compiled, inlined

# An amount is stored as a complex number. Its real part is the nearest float, and so has its sign.
# Its imaginary part is what that float leaves out.
_AMOUNT, _INDEX = np.complex128, np.int32
NODE = np.dtype(
    [
        ("excess", _AMOUNT),
        ("label", _INDEX),
        # The node's arcs run from `first_arc` to just before that of the next node. Those before
        # `next_arc` are known not to lead one label lower.
        ("first_arc", _INDEX),
        ("next_arc", _INDEX),
        # The tree. Siblings form a doubly linked list. -1 stands for none.
        ("parent", _INDEX),
        ("arc_to_parent", _INDEX),
        ("first_child", _INDEX),
        ("next_sibling", _INDEX),
        ("previous_sibling", _INDEX),
        # The next child to look at, during a search of the tree.
        ("next_child", _INDEX),
        # The next strong root in the queue of this node's label.
        ("next_root", _INDEX),
    ],
    align=True,
)
# The capacity of an arc is the residual one, which falls as flow is sent.
ARC = np.dtype([("capacity", _AMOUNT), ("head", _INDEX), ("reverse", _INDEX)], align=True)
# For each label: the number of nodes that have it, and the two ends of its queue of strong roots.
LABEL = np.dtype([("size", _INDEX), ("first_root", _INDEX), ("last_root", _INDEX)], align=True)
# The label of a node from which no deficit can be reached.
_RETIRED = 2**31 - 1
_NODES, _ARCS, _LABELS, _INDICES, _FLOATS = (
    numba.typeof(np.empty(0, each)) for each in (NODE, ARC, LABEL, _INDEX, np.float64)
)


@inlined
def _plus(a: complex, b: complex) -> complex:
    """The sum of two amounts. Knuth's two-sum gives the rounding error of the leading floats."""
    total = a.real + b.real
    if math.isinf(total):
        return complex(total, 0)
    part = total - a.real
    rest = ((a.real - (total - part)) + (b.real - part)) + (a.imag + b.imag)
    nearest = total + rest
    part = nearest - total
    return complex(nearest, (total - (nearest - part)) + (rest - part))


@inlined
def _is_less(a: complex, b: complex) -> bool:
    return a.real < b.real or (a.real == b.real and a.imag < b.imag)


@inlined
def _attach(nodes: np.ndarray, child: int, parent: int, arc: int) -> None:
    node, sibling = nodes[child], nodes[parent].first_child
    node.parent, node.arc_to_parent = parent, arc
    node.previous_sibling, node.next_sibling = -1, sibling
    if sibling >= 0:
        nodes[sibling].previous_sibling = child
    nodes[parent].first_child = child


@inlined
def _detach(nodes: np.ndarray, child: int) -> None:
    node = nodes[child]
    if node.previous_sibling >= 0:
        nodes[node.previous_sibling].next_sibling = node.next_sibling
    else:
        nodes[node.parent].first_child = node.next_sibling
    if node.next_sibling >= 0:
        nodes[node.next_sibling].previous_sibling = node.previous_sibling
    node.parent = -1


@inlined
def _raise_label(nodes: np.ndarray, labels: np.ndarray, index: int) -> None:
    node = nodes[index]
    labels[node.label].size -= 1
    node.label, node.next_arc = node.label + 1, node.first_arc
    labels[node.label].size += 1


@inlined
def _enqueue(nodes: np.ndarray, labels: np.ndarray, root: int) -> None:
    """Puts a strong root last in the queue of its label. The label 0 is only for weak roots."""
    if nodes[root].label == 0:
        _raise_label(nodes, labels, root)
    queue = labels[nodes[root].label]
    if queue.first_root < 0:
        queue.first_root = root
    else:
        nodes[queue.last_root].next_root = root
    queue.last_root, nodes[root].next_root = root, -1


@inlined
def _retire(nodes: np.ndarray, labels: np.ndarray, root: int) -> int:
    """Takes a whole tree out of the search. Gives the work done."""
    index, work = root, 0
    while index >= 0:
        node, work = nodes[index], work + 1
        if node.label != _RETIRED:
            labels[node.label].size -= 1
            node.label, node.next_child = _RETIRED, node.first_child
        if node.next_child >= 0:
            index, node.next_child = node.next_child, nodes[node.next_child].next_sibling
        else:
            index = node.parent
    return work


@inlined
def _find_merger(
    nodes: np.ndarray, arcs: np.ndarray, labels: np.ndarray, root: int
) -> tuple[int, int]:
    """A node of the root's label with an arc to one label lower, or -1; and the work done.

    The arc is that node's `next_arc`. The search is depth first, and raises the label of each node
    that it leaves without having found an arc in or below it.
    """
    label, index, work = nodes[root].label, root, 0
    nodes[root].next_child = nodes[root].first_child
    while index >= 0:
        node, stop = nodes[index], nodes[index + 1].first_arc
        for arc in range(node.next_arc, stop):
            work += 1
            if arcs[arc].capacity.real > 0 and nodes[arcs[arc].head].label == label - 1:
                node.next_arc = arc
                return index, work
        node.next_arc, child = stop, node.next_child
        while child >= 0 and nodes[child].label != label:
            child, work = nodes[child].next_sibling, work + 1
        if child >= 0:
            node.next_child = nodes[child].next_sibling
            nodes[child].next_child, index = nodes[child].first_child, child
        else:
            _raise_label(nodes, labels, index)
            index = node.parent
    return -1, work


@inlined
def _merge(nodes: np.ndarray, arcs: np.ndarray, index: int) -> None:
    """Makes a node the top of its tree, and hangs the tree from that node's `next_arc`."""
    arc = nodes[index].next_arc
    parent = arcs[arc].head
    while True:
        old_parent, old_arc = nodes[index].parent, nodes[index].arc_to_parent
        if old_parent >= 0:
            _detach(nodes, index)
        _attach(nodes, index, parent, arc)
        if old_parent < 0:
            return
        index, parent, arc = old_parent, index, arcs[old_arc].reverse


@inlined
def _push(nodes: np.ndarray, arcs: np.ndarray, labels: np.ndarray, index: int) -> int:
    """Pushes a node's excess towards its root, and splits where it must. Gives the work done."""
    was_strong, work = True, 0
    while nodes[index].excess.real > 0 and nodes[index].parent >= 0:
        node, above = nodes[index], nodes[index].parent
        arc, work = arcs[node.arc_to_parent], work + 1
        was_strong = nodes[above].excess.real > 0
        if _is_less(arc.capacity, node.excess):
            sent = arc.capacity
            node.excess, arc.capacity = _plus(node.excess, -sent), 0
            _detach(nodes, index)
            _enqueue(nodes, labels, index)
        else:
            sent = node.excess
            node.excess, arc.capacity = 0, _plus(arc.capacity, -sent)
        arcs[arc.reverse].capacity = _plus(arcs[arc.reverse].capacity, sent)
        nodes[above].excess = _plus(nodes[above].excess, sent)
        index = above
    if nodes[index].excess.real > 0 and not was_strong:
        _enqueue(nodes, labels, index)
    return work


@compiled(_NODES, _ARCS, _INDICES, _INDICES, _FLOATS, _FLOATS)
def build(
    nodes: np.ndarray,
    arcs: np.ndarray,
    tails: np.ndarray,
    heads: np.ndarray,
    capacity: np.ndarray,
    reverse: np.ndarray,
) -> None:
    """Sorts the arcs and their reverses by tail. `nodes` has one to spare, and starts as zeros."""
    for given in range(len(tails)):
        nodes[tails[given]].next_arc += 1
        nodes[heads[given]].next_arc += 1
    stop = 0
    for node in nodes:
        stop += node.next_arc
        node.first_arc, node.parent, node.first_child = stop, -1, -1
    for given in range(len(tails)):
        tail, head = nodes[tails[given]], nodes[heads[given]]
        tail.first_arc -= 1
        forward = tail.first_arc
        head.first_arc -= 1
        backward = head.first_arc
        arcs[forward].capacity, arcs[backward].capacity = capacity[given], reverse[given]
        arcs[forward].head, arcs[backward].head = heads[given], tails[given]
        arcs[forward].reverse, arcs[backward].reverse = backward, forward
    for node in nodes:
        node.next_arc = node.first_arc


@compiled(_NODES, _ARCS, _LABELS)
def start(nodes: np.ndarray, arcs: np.ndarray, labels: np.ndarray) -> int:
    """Labels each node by its distance to a deficit, and queues the strong ones.

    Gives the highest label.
    """
    for label in labels:
        label.size, label.first_root = 0, -1
    found, count = np.empty(len(nodes), np.int32), 0
    for index in range(len(nodes) - 1):
        nodes[index].label = _RETIRED
        if nodes[index].excess.real < 0:
            nodes[index].label, found[count], count = 0, index, count + 1
    done = highest = 0
    while done < count:
        index, done = found[done], done + 1
        highest = nodes[index].label
        labels[highest].size += 1
        if nodes[index].excess.real > 0:
            _enqueue(nodes, labels, index)
        for arc in range(nodes[index].first_arc, nodes[index + 1].first_arc):
            other = arcs[arc].head
            if nodes[other].label == _RETIRED and arcs[arcs[arc].reverse].capacity.real > 0:
                nodes[other].label, found[count], count = highest + 1, other, count + 1
    return highest


@compiled(_NODES, _ARCS, _LABELS, numba.int64, numba.int64)
def advance(
    nodes: np.ndarray, arcs: np.ndarray, labels: np.ndarray, highest: int, max_work: int
) -> tuple[int, int]:
    """Runs the algorithm for about `max_work` steps, from strong roots of at most this label.

    Gives the label to go on from, which is 0 once no strong tree is left, and the work done.
    """
    work = 0
    while highest > 0 and work < max_work:
        queue, work = labels[highest], work + 1
        root = queue.first_root
        if root < 0:
            highest -= 1
            continue
        queue.first_root = nodes[root].next_root
        if labels[highest - 1].size == 0:
            work += _retire(nodes, labels, root)
            continue
        merger, steps = _find_merger(nodes, arcs, labels, root)
        work += steps
        if merger >= 0:
            _merge(nodes, arcs, merger)
            work += _push(nodes, arcs, labels, root)
        else:
            _enqueue(nodes, labels, root)
            highest += 1
    return highest, work


@compiled(_NODES, _ARCS)
def reached(nodes: np.ndarray, arcs: np.ndarray) -> np.ndarray:
    """Marks the nodes that an excess can reach along residual arcs."""
    is_reached, stack, size = np.zeros(len(nodes) - 1, np.bool_), np.empty(len(nodes), np.int32), 0
    for index in range(len(nodes) - 1):
        if nodes[index].excess.real > 0:
            is_reached[index], stack[size], size = True, index, size + 1
    while size:
        index, size = stack[size - 1], size - 1
        for arc in range(nodes[index].first_arc, nodes[index + 1].first_arc):
            other = arcs[arc].head
            if arcs[arc].capacity.real > 0 and not is_reached[other]:
                is_reached[other], stack[size], size = True, other, size + 1
    return is_reached
