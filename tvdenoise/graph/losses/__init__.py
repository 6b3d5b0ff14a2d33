"""What each node pays for its x. `solve`, `path` and `augmented_admm` take any `Loss`."""

from ._convex import Convex
from ._probe import own_minimisers, probe
from ._protocol import Loss, Oracle, Prox, is_loss
from ._regression import SVM, Ridge
from ._squared import Norm, Squared, SquaredPlusNorm

__all__ = ["SVM", "Convex", "Loss", "Norm", "Ridge", "Squared", "SquaredPlusNorm"]
