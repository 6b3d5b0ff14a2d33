"""The solvers as tuned stencils on regular grids."""

from typing import TYPE_CHECKING

from ..runtime import lazy_exports

if TYPE_CHECKING:
    from ._admm import solve_with_duals
    from ._problem import MOST_CHANNELS, Certificate, Controls, GridMethod, GridProblem, WarmStart, combine
    from ._scaling import working_type
    from ._simd import Field, Index, Vector, total, traced

__getattr__ = lazy_exports(__name__)
