"""Kuthe and Rahmann's solvers on paths, trees and forests, and on any graph by iterating them."""

from typing import TYPE_CHECKING

from ...runtime import lazy_exports

if TYPE_CHECKING:
    from ._bisection import bisect
    from ._duals import add_tree_duals, outflow
    from ._exact import solve_exactly
    from ._forest import Forest, depth_first, leaves_first, path
    from ._iterated import WARM_ITERATIONS, Ascent, handover_gap, iterated_tree
    from ._polling import Poll
    from ._public import line, spanning_forest, tree_apx, tree_opt
    from ._spanning import MOST_NODES, Edges, random_forest, stream
    from ._terms import Terms, Units, arrange, entry, measure, restore

__getattr__ = lazy_exports(__name__)
