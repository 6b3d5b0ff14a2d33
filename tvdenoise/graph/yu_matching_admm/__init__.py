"""Yu, Yang and Zhang's ADMM, which solves a matching's edges exactly: Algorithm 1, and its local rate."""

from typing import TYPE_CHECKING

from ...runtime import lazy_exports

if TYPE_CHECKING:
    from ._algorithm_1 import Split
    from ._local_rate import local_rate
    from ._matching import check_matching, greedy_matching
    from ._run import iterate, matching_split, run_to_gap

__getattr__ = lazy_exports(__name__)
