"""The network lasso's ADMM. With its copies of x eliminated, it is the matching split with no edge matched."""

import numpy as np

from ..._base import Array
from ..core import Controls, Problem, Run
from ..yu_matching_admm import run_to_gap


def network_lasso(problem: Problem, controls: Controls, x: Array, dual: Array) -> Run:
    return run_to_gap(problem, np.zeros(len(dual), np.bool_), controls, x, dual)
