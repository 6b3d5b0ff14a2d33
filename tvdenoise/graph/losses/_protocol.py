"""What a loss must offer, and how solvers call one."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np

from ..._base import Array
from .. import _checks

Prox = Callable[[Array, Array], Array]


class Loss(Protocol):
    """A convex function f_i for each node. Any object with these three members is one."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of x: (n,) or (n, p)."""

    def value(self, x: Array) -> Array:
        """``f_i(x_i)`` for every node, shape (n,); inf where a constraint is broken."""

    def prox(self, v: Array, c: Array) -> Array:
        """``argmin f_i(x_i) + c_i/2 ‖x_i − v_i‖²`` for every node. `c` has shape (n,), above zero."""


class BuiltIn(ABC):
    """A loss of ours: it works on (n, p) rows, and its prox may use threads and remember the last call."""

    shape: tuple[int, ...]

    def value(self, x: Array) -> Array:
        """``f_i(x_i)`` for every node."""
        return self._values(self._rows("x", x))

    def prox(self, v: Array, c: Array) -> Array:
        """``argmin f_i(x_i) + c_i/2 ‖x_i − v_i‖²`` for every node."""
        c = _checks.weights("c", c, self.shape[0], "node")
        _checks.refuse("c", c, c == 0, "be above zero")
        return self._stepper(1, exact=True)(self._rows("v", v), c).reshape(self.shape)

    def _rows(self, name: str, x: Any) -> Array:
        if np.shape(x) != self.shape:
            raise ValueError(f"{name} must have the loss's shape, {self.shape}; got {np.shape(x)}")
        return _checks.finite(name, x).reshape(self.shape[0], -1)

    @abstractmethod
    def _values(self, x: Array) -> Array: ...

    @abstractmethod
    def _stepper(self, workers: int, exact: bool) -> Prox:
        """A prox for one run. Unless `exact`, it may err by a little of the change since the last call."""


class OfData(BuiltIn):
    """A loss of observations `y`, kept as (n, p) rows with 0 at latent nodes, and of their weights `mu`."""

    _row_labels: Any = None  # the index of a pandas y

    def _observe(self, y: Any, mu: Any) -> None:
        data, self.mu = _checks.observations(y, mu)
        self.shape, self._row_labels = data.shape, _checks.row_labels(y)
        self.y = data[:, None] if data.ndim == 1 else data
        if not self.mu.all():
            self.y = np.where(self.mu[:, None] > 0, self.y, 0.0)

    @property
    def _observed(self) -> Array:
        return self.mu > 0

    def _reweighted(self, factors: Array) -> Self:
        """A copy with each node's μ multiplied by its factor."""
        other = copy.copy(self)
        other.mu = self.mu * factors
        return other


def is_loss(candidate: Any) -> bool:
    return hasattr(candidate, "prox")


def is_unaltered(loss: Any) -> bool:
    """Whether it is a loss of ours, and not a subclass with a prox of its own."""
    return getattr(type(loss), "prox", None) is BuiltIn.prox


def check_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(_checks.integer("a loss's shape", size, 1) for size in np.atleast_1d(shape).tolist())
    if len(sizes) not in (1, 2):
        raise ValueError(f"a loss's shape must be (n,) or (n, p); got {shape}")
    return sizes


class Oracle:
    """Any loss as solvers see it: on (n, p) rows, with the answers of a user's loss checked."""

    def __init__(self, loss: Any, workers: int = 1) -> None:
        if missing := [name for name in ("shape", "value", "prox") if not hasattr(loss, name)]:
            raise TypeError(
                f"a loss needs shape, value and prox; {type(loss).__name__} lacks {', '.join(missing)}"
            )
        self.loss, self.workers, self.own_shape = loss, workers, check_shape(loss.shape)
        self.shape = (*self.own_shape, 1)[:2]

    def values(self, x: Array) -> Array:
        values = _checks.reals("the loss's value", self.loss.value(x.reshape(self.own_shape).copy()))
        if values.shape != self.shape[:1]:
            raise ValueError(
                f"the loss's value must give a number per node, {self.shape[:1]}; got {values.shape}"
            )
        return values

    def total(self, x: Array) -> float:
        return float(self.values(x).sum())

    def stepper(self, exact: bool = False) -> Prox:
        if is_unaltered(self.loss):
            return self.loss._stepper(self.workers, exact)
        return self._foreign_prox

    def _foreign_prox(self, v: Array, c: Array) -> Array:
        x = _checks.finite("the loss's prox", self.loss.prox(v.reshape(self.own_shape).copy(), c.copy()))
        if x.shape != self.own_shape:
            raise ValueError(f"the loss's prox must return shape {self.own_shape}; got {x.shape}")
        return x.reshape(self.shape).copy()  # it may hand back one buffer every time
