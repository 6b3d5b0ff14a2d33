"""The absolute error, which outliers do not sway."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array
from ...runtime import reordering_kernel
from ..core import ROUNDING, Network, fill_latent, power_of_two
from ._entrywise import Entrywise, Outset, sums_over

_KINK = 0.1  # the width, in typical steps between neighbours, over which `_curvature` rounds the kink


class Absolute(Entrywise):
    """``μ_i Σ_k |x_ik − y_ik|``: a cluster sits at a median of its data, whatever the outliers.

    `y` is (n,) or (n, p). `mu` is a number or one per node; where it is 0, y may be NaN.
    """

    _kink = 1.0

    def __init__(self, y: ArrayLike, mu: ArrayLike | None = None) -> None:
        self._observe(y, mu)

    def _values(self, x: Array) -> Array:
        return self.mu * np.abs(x - self.y).sum(axis=1)

    def _prox_rows(self, start: int, stop: int, v: Array, c: Array, x: Array, exact: bool) -> None:
        _soft_threshold(start, stop, self.y, self.mu, v, c, x)

    def _excess_rows(self, start: int, stop: int, x: Array, pull: Array, low: Array, high: Array) -> float:
        return _excess(start, stop, self.y, self.mu, x, pull, low, high)

    def _curvature(self, x: Array) -> Array:
        return self.mu / (np.abs(x - self.y).mean(axis=1) + self._kink)

    def _outset(self, network: Network, parts: Array) -> Outset:
        x, loss = fill_latent(self.y, self.mu, network), copy.copy(self)
        unit = power_of_two(np.abs(x).max())
        loss.y = x = x / unit
        steps = np.abs(network.operator @ x)
        if steps.any():
            loss._kink = _KINK * float(np.median(steps[steps > 0]))
        steepest = np.repeat(self.mu[:, None], x.shape[1], axis=1)
        box = x.min(axis=0), x.max(axis=0)
        return Outset(loss, x, np.zeros(x.shape, np.bool_), box, (-steepest, steepest), unit)

    def _pooled(self, x: Array, parts: Array) -> tuple[Array, Array]:
        """Weighted medians. The nodes that lie on one share what the others leave out of balance."""
        medians = np.column_stack([_medians(column, self.mu, parts) for column in x.T])[parts]
        pull = self.mu[:, None] * np.sign(x - medians)
        spare = self.mu[:, None] * (x == medians)
        needed, available = sums_over(parts, pull), sums_over(parts, spare)
        shares = np.divide(needed, available, out=np.zeros_like(needed), where=available > 0)
        return medians, pull - spare * shares[parts]


def _medians(values: Array, weights: Array, parts: Array) -> Array:
    order, counts = np.lexsort([values, parts]), np.bincount(parts)
    lasts, reached = np.cumsum(counts) - 1, np.cumsum(weights[order])
    middles = np.searchsorted(reached, reached[lasts] - np.bincount(parts, weights) / 2)
    return values[order[np.clip(middles, lasts - counts + 1, lasts)]]


@reordering_kernel
def _soft_threshold(start: int, stop: int, y: Array, mu: Array, v: Array, c: Array, x: Array) -> None:
    for i in range(start, stop):
        reach = mu[i] / c[i] if mu[i] > 0 else 0.0
        for k in range(x.shape[1]):
            x[i, k] = min(max(y[i, k], v[i, k] - reach), v[i, k] + reach)


@reordering_kernel
def _excess(
    start: int, stop: int, y: Array, mu: Array, x: Array, pull: Array, low: Array, high: Array
) -> float:
    """The least value is at the kink, or at an end of the box."""
    total = 0.0
    for i in range(start, stop):
        for k in range(x.shape[1]):
            kink = min(max(y[i, k], low[k]), high[k])
            here = mu[i] * abs(x[i, k] - kink) + pull[i, k] * (x[i, k] - kink)
            above = (mu[i] + pull[i, k]) * (high[k] - kink)
            below = (mu[i] - pull[i, k]) * (kink - low[k])
            total += max(here - min(above, below, 0.0) - ROUNDING * mu[i] * abs(x[i, k]), 0.0)
    return total
