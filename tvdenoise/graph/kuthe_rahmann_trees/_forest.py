"""Rooted forests, relabelled so that the solvers walk memory in order."""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from ...runtime import kernel

# Leaves are peeled a block of labels at a time. That needs no branch, and lists independent nodes side by
# side. Where labels are local, as in an image, the block stays in cache.
BLOCK = 1 << 13

# The columns of a table with a row per node, which is then one cache line at most ...
_PARENT, _WAITING, _SIZE, _HEAVIEST = range(4)
# ... and what the first three become once the node has its place.
_PLACE, _NEXT_FREE, _FIRST = range(3)


class Forest(NamedTuple):
    """Nodes in an order that lists children before parents.

    `node[k]` is the label at place k, and `parent[k]` the place of its parent, or k at a root. In a
    depth-first order, each subtree is contiguous with its largest child's first, and `chain[k]` counts the
    steps up from k that each leave a largest child. In any other order `chain` is empty.
    """

    node: Array
    parent: Array
    chain: Array


def depth_first(parent: Array) -> Forest:
    """The order of the exact solver. `parent` is int32 and in range."""
    table, peeled = _peel(parent)
    forest = Forest(*(np.empty(len(parent), np.uint32) for _ in range(3)))
    _place_subtrees(table, peeled, *forest)
    return forest


def leaves_first(parent: Array) -> Forest:
    """The order of the bisection, in which a node seldom has to wait for the one before it."""
    peeled = _peel(parent)[1]
    above = np.empty_like(peeled)
    _relabel(parent, peeled, np.empty_like(peeled), above)
    return Forest(peeled, above, np.empty(0, np.uint32))


def path(n: int) -> Forest:
    """0 – 1 – … – n−1, rooted at the end, in depth-first order."""
    node = np.arange(n, dtype=np.uint32)
    return Forest(node, np.minimum(node + 1, np.uint32(n - 1)), node[::-1].copy())


def _peel(parent: Array) -> tuple[Array, Array]:
    n = len(parent)
    table, peeled = np.zeros((n, 4), np.uint32), np.empty(n + 1, np.uint32)
    if _peel_leaves(parent, table, peeled) < n:
        node = int(np.argmax(table[:, _WAITING] > 0))  # only the nodes on cycles still wait for a child
        raise ValueError(
            f"parent must describe a forest, but node {node} is on a cycle: it is its own ancestor. "
            "Give each tree a root, with parent[root] == root"
        )
    return table, peeled[:n]


@kernel
def _peel_leaves(parent: Array, table: Array, peeled: Array) -> int:
    """List children before parents, measure the subtrees, and return how many nodes were reached."""
    n = len(parent)
    for i in range(n):
        table[i, _PARENT] = parent[i]
        table[np.uint32(parent[i]), _WAITING] += parent[i] != i
    done = listed = 0
    for start in range(0, n, BLOCK):
        stop = min(start + BLOCK, n)
        for i in range(start, stop):
            peeled[listed] = i
            listed += table[i, _WAITING] == 0
        while done < listed:
            child = peeled[done]
            done += 1
            above, size = table[child, _PARENT], np.uint32(table[child, _SIZE] + 1)
            table[child, _SIZE] = size
            if above != child:
                table[above, _SIZE] += size
                table[above, _HEAVIEST] = max(table[above, _HEAVIEST], size)
                table[above, _WAITING] -= 1
                peeled[listed] = above
                listed += (table[above, _WAITING] == 0) & (above < stop)
    return listed


@kernel
def _place_subtrees(table: Array, peeled: Array, node: Array, parent: Array, chain: Array) -> None:
    taken = np.uint32(0)
    for k in range(len(peeled) - 1, -1, -1):
        i = peeled[k]
        above, size = table[i, _PARENT], table[i, _SIZE]
        if above == i:
            first, taken = taken, np.uint32(taken + size)
            over, steps = np.uint32(taken - 1), np.uint32(0)
        else:
            over, free = table[above, _PLACE], table[above, _NEXT_FREE]
            # All ones for the largest child, else zero: a branch here would be a coin toss.
            heavy = np.uint32((np.int64(table[above, _HEAVIEST]) - np.int64(size) - 1) >> 32)
            first = np.uint32((table[above, _FIRST] & heavy) | (free & ~heavy))
            steps = np.uint32((chain[over] + 1) & heavy)
            table[above, _NEXT_FREE] = free + (size & ~heavy)
            table[above, _HEAVIEST] |= heavy  # so that a child of equal size comes second
        place = np.uint32(first + size - 1)
        table[i, _PLACE], table[i, _FIRST], table[i, _NEXT_FREE] = place, first, first + table[i, _HEAVIEST]
        node[place], parent[place], chain[place] = i, over, steps


@kernel
def _relabel(parent: Array, node: Array, place: Array, above: Array) -> None:
    for k in range(len(node) - 1, -1, -1):
        place[node[k]] = k
        above[k] = place[np.uint32(parent[node[k]])]
