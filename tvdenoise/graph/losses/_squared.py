"""Losses whose prox is a weighted mean, shrunk towards zero."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array
from ...runtime import reordering_kernel
from .. import _checks
from ..core import in_chunks
from ._protocol import OfData, Prox, check_shape


class SquaredPlusNorm(OfData):
    """``½ μ_i ‖x_i − y_i‖² + weight_i ‖x_i‖``, which sets whole rows of x to zero.

    `y` is (n,) or (n, p). `weight` and `mu` are numbers or one per node; where μ is 0, y may be NaN.
    """

    def __init__(self, y: ArrayLike, weight: ArrayLike, mu: ArrayLike | None = None) -> None:
        self._observe(y, mu)
        self.weight = _checks.weights("weight", weight, len(self.y), "node")

    def _values(self, x: Array) -> Array:
        return self.mu * ((x - self.y) ** 2).sum(axis=1) / 2 + self.weight * np.linalg.norm(x, axis=1)

    def _stepper(self, workers: int, exact: bool) -> Prox:
        def prox(v: Array, c: Array) -> Array:
            x = np.empty_like(self.y)
            in_chunks(_shrink_mean, len(x), x.shape[1], workers, self.y, self.mu, self.weight, v, c, x)
            return x

        return prox


class Squared(SquaredPlusNorm):
    """``½ μ_i ‖x_i − y_i‖²``: the loss that plain data stands for."""

    def __init__(self, y: ArrayLike, mu: ArrayLike | None = None) -> None:
        super().__init__(y, 0.0, mu)


class Norm(SquaredPlusNorm):
    """``weight_i ‖x_i‖`` for an x of `shape`: the lasso for (n,), the group lasso for (n, p)."""

    def __init__(self, shape: int | Sequence[int], weight: ArrayLike = 1.0) -> None:
        super().__init__(np.zeros(check_shape(shape)), weight, 0.0)


@reordering_kernel
def _shrink_mean(
    start: int, stop: int, y: Array, mu: Array, weight: Array, v: Array, c: Array, x: Array
) -> None:
    for i in range(start, stop):
        total, square = mu[i] + c[i], 0.0
        for k in range(x.shape[1]):
            x[i, k] = y[i, k] + c[i] / total * (v[i, k] - y[i, k])
            square += x[i, k] ** 2
        if weight[i] > 0:
            shrink = max(1 - weight[i] / (total * math.sqrt(square)), 0.0)
            for k in range(x.shape[1]):
                x[i, k] *= shrink
