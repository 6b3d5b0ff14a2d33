"""Total variation on any graph: minimise ``Σ f_i(x_i) + λ Σ w_st ‖x_s − x_t‖``."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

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

# Names load on first use, so that importing one solver loads no other.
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
}


def __getattr__(name: str) -> object:
    if name == "losses":
        return _import_module(".losses", __name__)
    if name in _HOMES:
        return getattr(_import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
