"""Losses that are a sum over the entries of x, and know enough of themselves to be certified."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._base import Array
from ..core import Network, in_chunks
from ._protocol import OfData, Prox

_COST = 8  # of an entry's prox, in the numbers that `in_chunks` counts


@dataclass(frozen=True, eq=False)
class Outset:
    """Where a run begins, and what its certificate may assume."""

    loss: "Entrywise"  # without the settled entries
    x: Array
    settled: Array  # the entries of x that are final
    box: tuple[Array, Array]  # the least and the greatest value that a minimiser needs, in each column
    pulls: tuple[Array, Array]  # the least and the greatest Dᵀα that each entry's slope can balance
    unit: float = 1.0  # of x, here and in `loss`, whose values scale with it


class Entrywise(OfData):
    """``Σ_k f_ik(x_ik)``, weighted by `mu`. Arrays are (n, p), and kernels work on rows `start` to `stop`."""

    def _stepper(self, workers: int, exact: bool) -> Prox:
        last = np.zeros((self.shape[0], math.prod(self.shape[1:])))

        def prox(v: Array, c: Array) -> Array:
            in_chunks(self._prox_rows, len(v), _COST * v.shape[1], workers, v, c, last, True)
            return last.copy()

        return prox

    def _excess(self, x: Array, pull: Array, box: tuple[Array, Array], workers: int) -> float:
        """How far ``f(x) + pull·x`` lies above its least value within `box`."""
        return math.fsum(in_chunks(self._excess_rows, len(x), _COST * x.shape[1], workers, x, pull, *box))

    @abstractmethod
    def _prox_rows(self, start: int, stop: int, v: Array, c: Array, x: Array, exact: bool) -> None:
        """Write the prox to `x`, which arrives as a guess. `c` may be 0 where the loss is."""

    @abstractmethod
    def _excess_rows(
        self, start: int, stop: int, x: Array, pull: Array, low: Array, high: Array
    ) -> float: ...

    @abstractmethod
    def _curvature(self, x: Array) -> Array:
        """For each node, that of a parabola which resembles its loss near x; 0 just where the loss is."""

    @abstractmethod
    def _outset(self, network: Network, parts: Array) -> Outset:
        """`parts` labels the connected parts."""

    @abstractmethod
    def _pooled(self, x: Array, parts: Array) -> tuple[Array, Array]:
        """The outset's x with each part at its best common value, and the Dᵀα that would hold it there."""


def sums_over(parts: Array, table: Array) -> Array:
    """A row for each part: the sum of its nodes' rows."""
    return np.column_stack([np.bincount(parts, column) for column in table.T])
