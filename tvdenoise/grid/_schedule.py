"""ρ and the other constants of each iteration. They decide only how soon a solve ends, never what it proves."""

import math

import numpy as np

from .._base import Array
from ._checks import History
from ._row import Step, Sums
from ._state import State

# Every ρ here is times the stiffness. It is a line that rises with the iterations, times a swell, which depends on
# the share of the way to the next check that is done. A high ρ levels flat regions, and a low one lets x catch up.
_START, _GROWTH = 1.0, 0.25
_WAY = (0.0, 0.2, 0.45, 0.7, 0.88, 1.0)
_SWELLS = {
    "tv": (0.3, 2.3, 0.7, 0.2, 0.7, 3.4),
    "trend": (0.45, 2.5, 1.8, 0.5, 0.9, 2.5),
    "round": (0.85, 0.8, 1.1, 1.25, 1.9, 5.0),  # where channels or axes share a norm
}
_CALM_FROM, _CALM_THETA, _LAST_THETA = 0.8, 0.8, 1.5  # θ is zero until then, and rises as a square
_MARGIN = 1.02  # on the least stiffness at which the linear iteration is stable
_STEADY_THETA = 0.2  # the least, once a check has shown a setback

_PUBLISHED_START, _PUBLISHED_GROWTH = 1.8, 0.38

# For pixels of little or no confidence, and not times the stiffness.
_LATENT_THETA = 0.2
_EDGE_RHO = 10.0  # an edge's least, times the bound: such pixels then cross the range in a few steps
_LEAST_EDGE_RHO = 0.01
_LEAST_CEILING, _FIRST_CEILINGS = 0.5, (3.0, 100.0)
_NUDGE = 1.3
_LONG_RUN = 2000  # iterations
_SWING_GROWTH, _WIDEST_SWING = 0.01, 30.0


def family(state: State) -> str:
    """Of problems that take like steps."""
    if state.layout.stretch is not None or state.channels > 1:
        return "round"
    return "trend" if state.reach > 1 else "tv"


def squared_norm(state: State) -> float:
    """A bound on ‖A‖² for the differences outside E0: twice the degree, for first differences."""
    pace = state.layout.pace
    norms = sum(4.0 ** len(kind) * share for kind, share in zip(state.kinds, pace, strict=True))
    return (norms - 2 * pace[-1] * state.matched) or 1.0


def _fused_squared_norm(state: State) -> float:
    """The same where every pair of E0 moves as one, as it does wherever the other duals are free to ring."""
    *others, along = state.layout.pace
    across = sum(others)
    return (4 * across if across >= 2 * along else 2 * along + 2 * across + across**2 / (2 * along)) or 1.0


def _least_stiffness(norm: float, theta: Array | float) -> Array | float:
    return norm * (1 + 2 * theta) / 4 * _MARGIN


def _table(rho: Array, theta: Array | float, stiffness: Array | float, least_rho: Array) -> Array:
    keeps_g = np.append(np.broadcast_to(theta, rho.shape) > 0, True)
    columns = Step(rho / stiffness, theta, keeps_g[:-1] | keeps_g[1:], stiffness, least_rho / stiffness)
    return np.column_stack(np.broadcast_arrays(*columns))


class Schedule:
    """The published steps, but for a ρ that grows. `age` is the iterations that it has grown for."""

    def __init__(self, state: State) -> None:
        self.norm, self.age = squared_norm(state), 0.0
        self.unit = self.norm * max(state.layout.bounds)
        self.least_rho = _EDGE_RHO * self.unit

    def _grow(self, count: int) -> Array:
        ages = self.age + np.arange(count)
        self.age += count
        return ages

    def steps(self, count: int) -> Array:
        """Those up to the next check."""
        rho = _PUBLISHED_START + _PUBLISHED_GROWTH * self._grow(count)
        return _table(rho, 1.0, self.norm, rho.clip(max=self.least_rho))

    def learn(self, sums: Sums, history: History) -> None:
        """From a gap check."""


class TunedSchedule(Schedule):
    """Most steps have θ = 0, as Arrow and Hurwicz's do: they are twice as long, and cost less. They leave x ringing,
    so θ rises before a check.

    The growth of ρ leans on μ > 0, as in Chambolle and Pock's acceleration. It carries over to a map, since each
    edge's ρ is scaled by μ.
    """

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.swell = np.log(_SWELLS[family(state)])
        self.hoped_norm = _fused_squared_norm(state) if state.matched else self.norm
        self.least_theta = 0.0

    def steps(self, count: int) -> Array:
        ages = self._grow(count)
        way = (ages + 1) / self.age
        rho = (_START + _GROWTH * ages) * np.exp(np.interp(way, _WAY, self.swell))
        theta = _CALM_THETA * ((way - _CALM_FROM) / (1 - _CALM_FROM)).clip(min=0) ** 2
        theta[-1] = _LAST_THETA
        theta = theta.clip(min=self.least_theta)
        stiffness = _least_stiffness(self.hoped_norm, theta)
        return _table(rho, theta, stiffness, rho.clip(max=self.least_rho))

    def learn(self, sums: Sums, history: History) -> None:
        """A gap that falls slower than 1/iterations is a setback: something rings, which a high ρ prolongs."""
        if len(history) > 1 and math.prod(history[-1]) > math.prod(history[-2]):
            self.age, self.swell = self.age / 2, np.log(_SWELLS["tv"])
            self.hoped_norm, self.least_theta = self.norm, _STEADY_THETA


class LatentSchedule(Schedule):
    """For pixels with next to no data. θ is constant, ρ stops at a ceiling, and their edges have a ρ of their own.

    Both keep the gap's two parts in balance. No one ρ suits values of μ that are far apart, so in a long run
    that of the edges also swings up and down between checks.
    """

    def __init__(self, state: State, tuned: bool) -> None:
        super().__init__(state)
        self.theta = _LATENT_THETA if tuned else 1.0
        self.stiffness = _least_stiffness(self.norm, self.theta) if tuned else self.norm
        self.done, self.rho = 0, _PUBLISHED_START
        low, high = (rho * self.norm for rho in _FIRST_CEILINGS)
        self.ceiling = min(max(self.least_rho, low), high)

    def steps(self, count: int) -> Array:
        rho = (_PUBLISHED_START + _PUBLISHED_GROWTH * self._grow(count)).clip(max=self.ceiling)
        self.rho = float(rho[-1])
        self.age = min(self.age, (self.ceiling - _PUBLISHED_START) / _PUBLISHED_GROWTH)
        swing = min(1 + max(self.done - _LONG_RUN, 0) * _SWING_GROWTH, _WIDEST_SWING)
        least_rho = rho.clip(max=self.least_rho) * swing ** np.sin(np.linspace(0, 2 * np.pi, count))
        self.done += count
        same_balance = math.sqrt(self.stiffness / self.norm)
        return _table(rho * same_balance, self.theta, self.stiffness, least_rho * same_balance)

    def learn(self, sums: Sums, history: History) -> None:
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
            self.ceiling = max(self.ceiling / _NUDGE, _LEAST_CEILING * self.norm)


def adopt_duals_step() -> Array:
    """An iteration that moves nothing: it projects duals loaded from outside, and derives g from them."""
    return np.array([Step(rho=1e-20, theta=0.0, keeps_g=1.0, stiffness=1e36, least_rho=1e-20)])
