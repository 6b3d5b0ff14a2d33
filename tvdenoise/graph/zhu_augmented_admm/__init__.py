"""Zhu's augmented ADMM: the iteration, and its use on any f(θ) + g(Aθ), the generalized lasso and graphs."""

from typing import TYPE_CHECKING

from ...runtime import lazy_exports

if TYPE_CHECKING:
    from ._augmented_admm import augmented_admm
    from ._generalized_lasso import generalized_lasso
    from ._iteration import minimise
    from ._on_graph import GraphSplitting, augmented
    from ._operators import differences

__getattr__ = lazy_exports(__name__)
