"""The table of `solve`'s methods. A new one is a `_problem.Method` and a row here."""

from dataclasses import dataclass
from importlib import import_module

from ._problem import Method


@dataclass(frozen=True)
class Row:
    home: str  # "module:function" under graph/, imported on use
    scalar: bool = False  # takes only the squared loss with p = 1, and has no ρ

    def load(self) -> Method:
        module, function = self.home.split(":")
        return getattr(import_module(f"tvdenoise.graph.{module}"), function)


METHODS = {
    "admm": Row("_admm:matching_split"),
    "network-lasso": Row("_admm:network_lasso"),
    "augmented-admm": Row("_admm:augmented"),
    "iterated-tree": Row("_trees._iterated:iterated_tree", scalar=True),
}
