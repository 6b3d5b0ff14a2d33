"""ρ and the other constants of each iteration, and when to check the gap."""

import math

import numpy as np

from .._base import Array
from ._row import Step, Sums
from ._state import State

# Every ρ here is times the stiffness.
_START = 1.8
_GROWTH = {
    "tv": 0.38,
    "trend": 0.5,
    "isotropic": 0.65,
    "coupled": 0.55,
}  # per iteration; the largest that applies
_RELAXATION, _LATENT_RELAXATION = 1.9, 1.8
_TYPICAL_DECAY = 2.7  # the gap falls like iterations to the minus this

# For pixels of little or no confidence, and not times the stiffness.
_EDGE_RHO = 10.0  # an edge's least, times the bound: such pixels then cross the range in a few steps
_LEAST_EDGE_RHO = 0.01
_LEAST_CEILING, _FIRST_CEILINGS = 0.5, (3.0, 100.0)
_NUDGE = 1.3
_LONG_RUN = 2000  # iterations
_SWING_GROWTH, _WIDEST_SWING = 0.01, 30.0


def stiffness(state: State) -> float:
    """A bound on ‖A‖² for the differences outside E0: twice the degree, for first differences."""
    pace = state.layout.pace
    norms = sum(4.0 ** len(kind) * share for kind, share in zip(state.kinds, pace, strict=True))
    return (norms - 2 * pace[-1] * state.matched) or 1.0


class Schedule:
    """A ρ that grows as in Chambolle and Pock's acceleration, with over-relaxed steps.

    Acceleration leans on μ > 0. It carries over to a map, since each edge's ρ is scaled by μ.
    """

    def __init__(self, state: State, tuned: bool) -> None:
        self.stiffness, self.tuned = stiffness(state), tuned
        isotropic = state.layout.stretch is not None
        applies = {
            "tv": True,
            "trend": state.reach > 1,
            "isotropic": isotropic,
            "coupled": state.channels > 1,
        }
        self.growth = max(growth for name, growth in _GROWTH.items() if applies[name])
        self.rho, self.ceiling = _START, math.inf
        self.unit = self.stiffness * max(state.layout.bounds)
        self.least_rho = _EDGE_RHO * self.unit

    def resume_at(self, rho: float) -> None:
        self.rho = min(max(rho, _START), self.ceiling)

    def steps(self, count: int) -> Array:
        """Those up to the next check. Only an unrelaxed step leaves the duals feasible, so the last is one."""
        rho = np.minimum(self.rho + self.growth * np.arange(count + 1), self.ceiling)
        self.rho, rho = float(rho[-1]), rho[:-1]
        theta, relaxed, least_rho = self._shape(rho)
        relaxation = np.full(count, relaxed if self.tuned else 1.0)
        relaxation[-1] = 1.0
        lead = (1 + (theta if self.tuned else 1.0)) / relaxation
        columns = Step(rho / self.stiffness, lead, relaxation, self.stiffness, least_rho / self.stiffness)
        return np.column_stack(np.broadcast_arrays(*columns))

    def _shape(self, rho: Array) -> tuple[Array | float, float, Array]:
        """θ, the relaxation, and the least ρ of an edge."""
        return 1 - self.growth / rho, _RELAXATION, rho.clip(max=self.least_rho)

    def balance(self, sums: Sums) -> None:
        """Learn from a gap check."""


class LatentSchedule(Schedule):
    """For pixels with next to no data. θ = 1, ρ stops at a ceiling, and their edges have a ρ of their own.

    Both keep the gap's two parts in balance. No one ρ suits values of μ that are far apart, so in a long run
    that of the edges also swings up and down between checks.
    """

    def __init__(self, state: State, tuned: bool) -> None:
        super().__init__(state, tuned)
        self.done = 0
        low, high = (rho * self.stiffness for rho in _FIRST_CEILINGS)
        self.ceiling = min(max(self.least_rho, low), high)

    def _shape(self, rho: Array) -> tuple[Array | float, float, Array]:
        swing = min(1 + max(self.done - _LONG_RUN, 0) * _SWING_GROWTH, _WIDEST_SWING)
        phase = np.linspace(0, 2 * np.pi, len(rho))
        self.done += len(rho)
        return 1.0, _LATENT_RELAXATION, rho.clip(max=self.least_rho) * swing ** np.sin(phase)

    def balance(self, sums: Sums) -> None:
        long_run = self.done > _LONG_RUN
        if sums.edges < (0.5 if long_run else 0.05) * sums.nodes:
            lowest = _LEAST_EDGE_RHO if long_run else _EDGE_RHO
            self.least_rho = max(self.least_rho / 2, lowest * self.unit)
        if sums.edges > sums.nodes and self.least_rho < self.rho:
            factor = _NUDGE / math.sqrt(max(sums.nodes / sums.edges, 0.1))
            self.least_rho = min(factor * self.least_rho, self.rho)
        elif sums.edges > sums.nodes and self.rho >= self.ceiling:
            self.ceiling *= _NUDGE
        elif sums.edges < 0.02 * sums.nodes:
            self.ceiling = max(self.ceiling / _NUDGE, _LEAST_CEILING * self.stiffness)


def adopt_duals_step() -> Array:
    """An iteration that moves nothing: it projects duals loaded from outside, and derives g from them."""
    return np.array([Step(rho=1e-20, lead=1.0, relaxation=1.0, stiffness=1e36, least_rho=1e-20)])


def foretold_iterations(history: list[tuple[int, float]], tol: float) -> float:
    """Where the (iteration, gap) history will cross `tol`."""
    iteration, gap = history[-1]
    decay = _TYPICAL_DECAY
    if len(history) > 1 and 0 < gap < history[-2][1] < math.inf:
        decay = min(max(math.log(history[-2][1] / gap) / math.log(iteration / history[-2][0]), 2.2), 4.0)
    return float(iteration * (gap / tol) ** (1 / decay))


def iterations_to_next_check(history: list[tuple[int, float]], tol: float) -> int:
    """A check costs several iterations, so aim it just past the crossing, unless that is far off."""
    if not history:
        return min(max(round(24 * (1e-4 / tol) ** 0.25), 6), 40)
    iteration = history[-1][0]
    due = min(1.02 * foretold_iterations(history, tol), iteration * (2.5 if iteration < 100 else 1.3))
    return max(math.ceil(due - iteration), iteration // 20, 4)
