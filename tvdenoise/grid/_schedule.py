"""ρ and the other constants of each iteration, and when to check the gap."""

import math

import numpy as np

from .._base import Array
from ._row import Step, Sums
from ._state import State

_START = 1.8  # ρ·stiffness in the first iteration
_LATENT_RHO = 10.0  # times the bound: pixels with no data of their own then cross the range in a few steps
_FIRST_LATENT_CEILING = 3.0
_TYPICAL_DECAY = 2.7  # the gap falls like iterations to the minus this


def stiffness(state: State) -> float:
    """A bound on ‖A‖² for the differences outside E0: twice the degree, for first differences."""
    pace = state.layout.pace
    norms = sum(4.0 ** len(kind) * share for kind, share in zip(state.kinds, pace, strict=True))
    return (norms - 2 * pace[-1] * state.matched) or 1.0


class Schedule:
    """A ρ that grows as in Chambolle and Pock's acceleration, with over-relaxed steps.

    Acceleration leans on μ > 0. With confidence the steps are therefore the paper's (θ = 1), and with latent
    pixels ρ stops at a ceiling. That, and the ρ of the latent pixels' edges, keep the gap's two parts in balance.
    """

    def __init__(self, state: State, has_latent: bool, tuned: bool) -> None:
        self.stiffness = stiffness(state)
        self.growth = 0.55 if state.channels > 1 else 0.45 if state.reach > 1 else 0.36
        self.accelerated = tuned and state.layout.weighted is None
        self.relaxation = 1.0 if not tuned else 1.8 if has_latent else 1.9
        self.least_rho = self.first_least_rho = _LATENT_RHO * max(state.layout.bounds)
        self.ceiling = max(_FIRST_LATENT_CEILING, min(self.least_rho, 100.0)) if has_latent else math.inf
        self.rho = _START / self.stiffness

    def resume_at(self, rho: float) -> None:
        self.rho = min(max(rho, _START / self.stiffness), self.ceiling)

    def steps(self, count: int, *, before_check: bool) -> Array:
        """Only an unrelaxed step leaves the duals feasible, so one comes before each check."""
        increase = self.growth / self.stiffness
        rho = np.minimum(self.rho + increase * np.arange(count + 1), self.ceiling)
        self.rho, rho = float(rho[-1]), rho[:-1]
        theta = 1 - increase / rho if self.accelerated else np.ones(count)
        relaxation = np.full(count, self.relaxation)
        if before_check:
            relaxation[-1] = 1.0
        columns = Step(
            rho,
            (1 + theta) / relaxation,
            relaxation,
            np.full(count, self.stiffness),
            rho.clip(max=self.least_rho),
        )
        return np.column_stack(columns)

    def balance(self, sums: Sums) -> None:
        if self.ceiling == math.inf:
            return
        if sums.edges < 0.05 * sums.nodes:
            self.least_rho = max(self.least_rho / 2, self.first_least_rho)
        if sums.edges > sums.nodes and self.least_rho < self.rho:
            factor = 1.3 / math.sqrt(max(sums.nodes / sums.edges, 0.1))
            self.least_rho = min(factor * self.least_rho, self.rho)
        elif sums.edges > sums.nodes and self.rho >= self.ceiling:
            self.ceiling *= 1.3
        elif sums.edges < 0.02 * sums.nodes:
            self.ceiling = max(self.ceiling / 1.3, 0.5)


def adopt_duals_step() -> Array:
    """An iteration that moves nothing: it projects duals loaded from outside, and derives g from them."""
    return np.array([Step(rho=1e-20, lead=1.0, relaxation=1.0, stiffness=1e36, least_rho=1e-20)])


def iterations_to_next_check(history: list[tuple[int, float]], tol: float) -> int:
    """A check costs several iterations, so aim it at where the (iteration, gap) history will cross `tol`."""
    if not history:
        return min(max(round(24 * (1e-4 / tol) ** 0.25), 6), 40)
    iteration, gap = history[-1]
    decay = _TYPICAL_DECAY
    if len(history) > 1 and 0 < gap < history[-2][1] < math.inf:
        decay = min(max(math.log(history[-2][1] / gap) / math.log(iteration / history[-2][0]), 2.2), 4.0)
    factor = min(1.02 * (gap / tol) ** (1 / decay), 2.5 if iteration < 100 else 1.3)
    return max(math.ceil(iteration * (factor - 1)), iteration // 20, 4)
