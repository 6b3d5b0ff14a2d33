"""Any loss with some of its nodes made latent."""

import numpy as np

from ..._base import Array
from ._absolute import Absolute
from ._counts import Logistic, Poisson
from ._protocol import BuiltIn, Loss, Oracle, Prox
from ._squared import Squared


def without(loss: Loss, nodes: Array) -> Loss:
    """The loss with f_i = 0 at the `nodes`, a mask. One that has a certificate keeps it."""
    if type(loss) in (Squared, Absolute, Logistic, Poisson):
        return loss._reweighted(~nodes)  # type: ignore[attr-defined]
    return _HeldOut(loss, nodes)


class _HeldOut(BuiltIn):
    def __init__(self, loss: Loss, nodes: Array) -> None:
        self.loss, self.nodes, self.shape = loss, nodes, Oracle(loss).own_shape

    def _values(self, x: Array) -> Array:
        return np.where(self.nodes, 0.0, Oracle(self.loss).values(x))

    def _stepper(self, workers: int, exact: bool) -> Prox:
        prox = Oracle(self.loss, workers).stepper(exact)
        return lambda v, c: np.where(self.nodes[:, None], v, prox(v, c))
