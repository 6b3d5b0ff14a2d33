"""What each node pays for its x. `solve`, `path` and `augmented_admm` take any `Loss`."""

from ._absolute import Absolute
from ._convex import Convex
from ._counts import Logistic, Poisson
from ._entrywise import Entrywise, Outset
from ._held_out import without
from ._probe import own_minimisers, probe
from ._protocol import Loss, OfData, Oracle, Prox, is_loss, is_unaltered
from ._regression import SVM, Ridge
from ._squared import Norm, Squared, SquaredPlusNorm

__all__ = [
    "SVM",
    "Absolute",
    "Convex",
    "Logistic",
    "Loss",
    "Norm",
    "Poisson",
    "Ridge",
    "Squared",
    "SquaredPlusNorm",
]
