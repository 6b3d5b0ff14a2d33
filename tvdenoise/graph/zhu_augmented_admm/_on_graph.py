"""The matching split as the two steps of the augmented ADMM, for any loss and either penalty."""

import numpy as np

from ..._base import Array
from ..core import Controls, Network, Problem, Run, ascend, first_rho, norm, polish
from ..losses import Prox, Squared
from ._iteration import minimise

_INNER_STEPS = 20


class GraphSplitting:
    """The matching split, for a loss known only by its prox. With no matching it is the network lasso."""

    def __init__(
        self, prox: Prox, network: Network, matching: Array, log_scale: float | None, workers: int
    ) -> None:
        self.prox, self.network, self.log_scale, self.workers = prox, network, log_scale, workers
        self.A, self.matching, self.pairs = network.operator, matching, network.select(matching)
        self.free_transpose = self.A.T.multiply(~matching).tocsr()
        self.diagonal = 2 * np.maximum(network.degrees - self.pairs.degrees, 1)  # a prox needs c > 0
        self.pair_steps = 1 / (1 / self.diagonal[self.pairs.edges]).sum(axis=1)
        self.pair_dual: Array | None = None
        self.fused, self.pair_fused = np.zeros(len(matching), np.bool_), np.zeros(matching.sum(), np.bool_)

    def descend(self, x: Array, extrapolated: Array, rho: float) -> tuple[Array, Array]:
        """Each pair is solved by ascent on its edge's dual, until the error is small beside the move."""
        c = rho * self.diagonal
        free = x - self.free_transpose @ extrapolated / c[:, None]
        steps = rho * self.pair_steps
        for _ in range(_INNER_STEPS):
            before = self.pair_dual
            centre = free if before is None else free - self.pairs.operator.T @ before / c[:, None]
            new = self.prox(centre, c)
            if before is None:
                break
            self.pair_dual, self.pair_fused = ascend(
                self.pairs, self.log_scale, new, before, steps, self.workers
            )
            error = norm((self.pair_dual - before) / np.sqrt(steps)[:, None])
            if error <= norm((new - x) * np.sqrt(c)[:, None]) / 2:
                break
        return new, c[:, None] * (centre - new)

    def ascend(self, x: Array, dual: Array, rho: float) -> Array:
        if self.pair_dual is None and len(self.pair_steps):
            self.pair_dual = dual[self.matching]
        new, self.fused = ascend(self.network, self.log_scale, x, dual, np.full(len(dual), rho), self.workers)
        if self.pair_dual is not None:
            new[self.matching], self.fused[self.matching] = self.pair_dual, self.pair_fused
        return new


def augmented(problem: Problem, controls: Controls, x: Array, dual: Array) -> Run:
    """The method ``"augmented-admm"`` on the squared loss."""
    prox = Squared(problem.y, problem.mu).prox
    return minimise(
        GraphSplitting(prox, problem.network, np.zeros(len(dual), np.bool_), None, controls.workers),
        controls,
        x,
        dual,
        first_rho(problem),
        period=1,
        certify=lambda x, dual: polish(problem, x, dual, controls.tol, controls.workers),
    )
