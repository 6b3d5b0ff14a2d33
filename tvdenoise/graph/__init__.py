"""Total variation on any graph: minimise ``Σ f_i(x_i) + λ Σ w_st ‖x_s − x_t‖``."""

from typing import TYPE_CHECKING

from ..runtime import lazy_exports as _lazy_exports

if TYPE_CHECKING:
    from . import losses
    from ._augmented import augmented_admm
    from ._graph import Graph
    from ._lasso import generalized_lasso
    from ._operators import differences
    from ._path import path
    from ._predict import predict
    from ._rate import local_rate
    from ._solution import Solution
    from ._solve import clusters, solve
    from ._trees._public import line, spanning_forest, tree_apx, tree_opt

__all__ = [
    "Graph",
    "Solution",
    "augmented_admm",
    "clusters",
    "differences",
    "generalized_lasso",
    "line",
    "local_rate",
    "losses",
    "path",
    "predict",
    "solve",
    "spanning_forest",
    "tree_apx",
    "tree_opt",
]
__getattr__ = _lazy_exports(__name__)


def __dir__() -> list[str]:
    return list(__all__)
