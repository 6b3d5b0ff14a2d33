"""Total variation on any graph: minimise ``Σ f_i(x_i) + λ Σ w_st ‖x_s − x_t‖``."""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports as _lazy_exports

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

_HOMES = {
    "Graph": "._graph",
    "Solution": "._solution",
    "augmented_admm": "._augmented",
    "clusters": "._solve",
    "differences": "._operators",
    "generalized_lasso": "._lasso",
    "local_rate": "._rate",
    "path": "._path",
    "predict": "._predict",
    "solve": "._solve",
    "line": "._trees._public",
    "spanning_forest": "._trees._public",
    "tree_apx": "._trees._public",
    "tree_opt": "._trees._public",
    "losses": ".losses",
}
__getattr__ = _lazy_exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
