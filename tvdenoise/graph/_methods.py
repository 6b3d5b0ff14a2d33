"""The table of `solve`'s methods. A new one is a `core.Method` and a row here."""

from dataclasses import dataclass
from importlib import import_module

from .core import Method


@dataclass(frozen=True)
class Row:
    home: str  # "package:function" under graph/, imported on use
    scalar: bool = False  # takes only the squared loss with p = 1, and has no ρ

    def load(self) -> Method:
        module, function = self.home.split(":")
        return getattr(import_module(f"tvdenoise.graph.{module}"), function)


METHODS = {
    "admm": Row("yu_matching_admm:matching_split"),
    "network-lasso": Row("hallac_network_lasso:network_lasso"),
    "augmented-admm": Row("zhu_augmented_admm:augmented"),
    "iterated-tree": Row("kuthe_rahmann_trees:iterated_tree", scalar=True),
}
