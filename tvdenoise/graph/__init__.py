"""Total variation on any graph: minimise ``Σ f_i(x_i) + λ Σ w_st ‖x_s − x_t‖``."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._graph import Graph
    from ._solution import Solution
    from ._solve import solve
    from ._trees._public import line, spanning_forest, tree_apx, tree_opt

__all__ = [
    "Graph",
    "Solution",
    "line",
    "solve",
    "spanning_forest",
    "tree_apx",
    "tree_opt",
]

# Names load on first use, so that importing one solver loads no other.
_HOMES = {
    "Graph": "._graph",
    "Solution": "._solution",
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
