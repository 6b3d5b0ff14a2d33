"""Rules that choose ρ as a run goes. Each changes it ever more rarely, which keeps the ADMM convergent."""

import math

import numpy as np

from ..._base import Array
from ...runtime import kernel
from ._problem import Problem


def norm(array: Array) -> float:
    """Without BLAS, whose sums depend on its number of threads."""
    flat = array.reshape(-1)
    return math.sqrt(np.einsum("i,i->", flat, flat))


def next_check(iteration: int, least: int = 10) -> int:
    return iteration + max(least, iteration // 8)


class DistanceRule:
    """Move ρ towards ‖Δα‖/‖Δx‖_D, with Δ the change since the last call.

    The ADMM's error bound, ρ‖x − x*‖²_D + ‖α − α*‖²/ρ, is least where its terms are equal; recent moves stand
    in for the distances. This needs no strong convexity, so it holds with latent nodes and for any loss.
    """

    _DAMPING = 0.85  # above 1 the estimate feeds on itself, and ρ only climbs

    def __init__(self, x: Array, dual: Array, diagonal: Array) -> None:
        self.x, self.dual, self.diagonal = x.copy(), dual.copy(), diagonal

    def update(self, rho: float, x: Array, dual: Array) -> float:
        moved = math.sqrt(_catch_up(self.x, x, self.diagonal))
        pulled = self._DAMPING * math.sqrt(_catch_up(self.dual, dual, self.diagonal[:0]))
        if moved == 0:
            return rho if pulled == 0 else 4 * rho
        return rho * min(max(math.sqrt(pulled / moved / rho), 1 / 4), 4)


class VaryingPenalty:
    """Zhu's rule (15): double or halve ρ when one residual, over its tolerance, is ten times the other.

    The i-th chance to do so comes i·`period` iterations after the one before.
    """

    def __init__(self, period: int) -> None:
        self.period = self.due = period
        self.chances = 1

    def update(self, rho: float, primal: float, dual: float) -> float:
        self.chances += 1
        self.due += self.chances * self.period
        if primal > 10 * dual:
            return 2 * rho
        return rho / 2 if dual > 10 * primal else rho


@kernel
def _catch_up(old: Array, new: Array, weights: Array) -> float:
    """Copy `new` into `old`, and give their squared distance. Rows weigh 1 if `weights` is empty."""
    total = 0.0
    for i in range(len(old)):
        square = 0.0
        for k in range(old.shape[1]):
            square += (new[i, k] - old[i, k]) ** 2
            old[i, k] = new[i, k]
        total += square * weights[i] if len(weights) else square
    return total


def first_rho(problem: Problem) -> float:
    """A typical μ over the mean degree."""
    degrees = problem.network.degrees
    observed = problem.mu[problem.mu > 0]
    return float(np.median(observed) * len(observed) / len(degrees) / degrees[degrees > 0].mean())
