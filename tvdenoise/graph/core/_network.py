"""A graph in the form that kernels take, and how their work is shared between threads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import Array
from ...runtime import kernel, map_threads

_CHUNK = 1 << 16  # numbers in one thread's turn: enough to outweigh handing it over


@dataclass(frozen=True, eq=False)
class Network:
    """`edges` is (m, 2) int32, writable and without loops. `bounds` is λ·w, above zero."""

    n_nodes: int
    edges: Array
    bounds: Array

    @cached_property
    def incidence(self) -> tuple[Array, Array]:
        """Node i's edge ends are ``ends[first[i]:first[i + 1]]``: 2e as edge e's s, 2e + 1 as its t."""
        first, ends = np.zeros(self.n_nodes + 2, np.uint32), np.empty(self.edges.size, np.uint32)
        _sort_ends(self.edges.reshape(-1), first, ends)
        return first[:-1], ends

    @property
    def degrees(self) -> Array:
        return np.diff(self.incidence[0]).astype(np.float64)

    @cached_property
    def operator(self) -> Any:
        """D, as a sparse matrix."""
        return incidence_matrix(self.n_nodes, self.edges)

    def with_bounds(self, bounds: Array) -> "Network":
        other = Network(self.n_nodes, self.edges, bounds)
        other.__dict__.update(self.__dict__, bounds=bounds)  # nothing that is cached uses the bounds
        return other

    def select(self, keep: Array | slice) -> "Network":
        rows = np.arange(len(self.edges))[keep]  # `take` is several times faster than indexing rows
        return Network(self.n_nodes, self.edges.take(rows, axis=0), self.bounds.take(rows))


def incidence_matrix(n_nodes: int, edges: Array) -> Any:
    from scipy import sparse

    entries = (np.tile([1.0, -1.0], len(edges)), edges.flatten(), np.arange(0, edges.size + 1, 2))
    return sparse.csr_array(entries, shape=(len(edges), n_nodes))


def lanes(p: int) -> tuple[int, ...]:
    """A small p as a tuple's length, which numba takes as a constant: ``p = len(lanes) or x.shape[1]``."""
    return (0,) * p if p <= 4 else ()


def in_chunks(work: Callable[..., Any], count: int, width: int, workers: int, *arguments: Any) -> list[Any]:
    """``work(start, stop, *arguments)`` over `count` rows of `width` numbers.

    The chunks do not depend on `workers`, so neither does any sum over them.
    """
    chunks = min(count, count * (width + 2) // _CHUNK, 64)
    if chunks <= 1:
        return [work(0, count, *arguments)]
    chunks += chunks % 2
    return map_threads(
        lambda k: work(count * k // chunks, count * (k + 1) // chunks, *arguments), range(chunks), workers
    )


@kernel
def _sort_ends(nodes: Array, first: Array, ends: Array) -> None:
    for node in nodes:
        first[node + 2] += 1
    for i in range(2, len(first)):
        first[i] += first[i - 1]
    for end in range(len(nodes)):
        slot = nodes[end] + 1
        ends[first[slot]] = end
        first[slot] += 1
