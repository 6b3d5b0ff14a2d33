"""What the papers' algorithms share: the problem as kernels take it, its certificate, clusters and rules for ρ."""

from typing import TYPE_CHECKING

from ...runtime import lazy_exports

if TYPE_CHECKING:
    from ._certificate import ROUNDING, certify, edge_excess
    from ._fusion import (
        components,
        connected_parts,
        flatten,
        forest_duals,
        nearest_observed,
        polish,
        slack,
        zero_rows,
    )
    from ._network import Network, in_chunks, incidence_matrix, lanes
    from ._penalty import ascend, penalty
    from ._problem import Certificate, Controls, Method, Point, Problem, Run
    from ._repair import repair
    from ._rho import DistanceRule, VaryingPenalty, first_rho, next_check, norm
    from ._squared_loss import fill_latent, power_of_two, solve_squared

__getattr__ = lazy_exports(__name__)
