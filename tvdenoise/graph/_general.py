"""The ADMMs on a graph for any loss and for the log penalty, where they stop on the residuals."""

import math
from dataclasses import replace

import numpy as np

from .._base import Array
from ._engine import minimise
from ._fusion import components, flatten
from ._network import Network
from ._penalty import ascend, penalty
from ._problem import Run, Settings
from ._rho import norm
from .losses._protocol import Oracle, Prox

_INNER_STEPS = 20
_LOG_MAX_ITER = 2000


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
        """Each pair's joint problem is solved by ascent on its dual, until its error is small beside the move."""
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


class _BestIterate:
    """Keeps the iterate of least objective, and raises ρ when x keeps going round, which ends the cycling."""

    _WINDOW = 20

    def __init__(self, loss: Oracle, splitting: GraphSplitting, x: Array) -> None:
        self.loss, self.splitting = loss, splitting
        self.objective, self.least_rho = math.inf, 0.0
        self.best: tuple[Array, Array, Array] | None = None
        self.origin = self.last = x
        self.strides: list[float] = []
        self.walked_before = math.inf

    def __call__(self, x: Array, dual: Array, rho: float) -> float:
        splitting = self.splitting
        objective = self.loss.total(x) + penalty(splitting.network, x, splitting.log_scale)
        if self.best is None or objective < self.objective:
            self.objective, self.best = objective, (x, dual, splitting.fused)
        self.strides.append(norm(x - self.last))
        self.last = x
        if len(self.strides) == self._WINDOW:
            walked = sum(self.strides)
            if walked > max(self.walked_before / 2, 2 * norm(x - self.origin)):
                self.least_rho = 2 * rho
            self.origin, self.strides, self.walked_before = x, [], walked
        return self.least_rho


def solve_general(
    loss: Oracle,
    network: Network,
    matching: Array,
    settings: Settings,
    start: tuple[Array, Array] | None,
    *,
    log_scale: float | None,
    varying_penalty: bool,
) -> tuple[Array, Array, Array, float, Run]:
    """x, α, the fused edges, the objective, and how the run ended."""
    curvature, x = probe(loss)
    alone = network.degrees == 0
    own = _own_minimisers(loss, x, curvature, alone)
    x, dual = (
        (own.copy(), np.zeros((len(matching), x.shape[1]))) if start is None else (start[0].copy(), start[1])
    )
    if alone.all():
        return own, dual, matching, loss.total(own), Run(None, 0, True)
    splitting = GraphSplitting(loss.stepper(), network, matching, log_scale, settings.workers)
    watch = None
    if log_scale is not None:
        watch = _BestIterate(loss, splitting, x)
        settings = replace(settings, max_iter=settings.max_iter or _LOG_MAX_ITER)
    rho = curvature / float(network.degrees[~alone].mean())
    run = minimise(splitting, settings, x, dual, rho, period=1 if varying_penalty else None, watch=watch)
    candidates = []
    for point, pull, fused in [(x, dual, splitting.fused), *([watch.best] if watch and watch.best else [])]:
        point[alone] = own[alone]
        flat = flatten(point, components(len(x), network.edges, fused), np.ones(len(x)))
        for choice in (flat, point):
            candidates.append((choice, pull, fused, loss.total(choice) + penalty(network, choice, log_scale)))
    return *min(candidates, key=lambda candidate: candidate[3]), run


def probe(loss: Oracle) -> tuple[float, Array]:
    """The loss's curvature within a factor of ten, and a first x.

    The prox at 0 shrinks as 1/c once c is above the curvature, and hardly changes below it.
    """
    prox, origin, ones = loss.stepper(), np.zeros(loss.shape), np.ones(loss.shape[0])
    first = x = prox(origin, ones)
    c, direction = 1.0, 0.1
    for attempt in range(24):
        other = prox(origin, c * direction * ones)
        near, far = sorted([norm(x), norm(other)])
        stiff = far > 3 * near
        if attempt == 0 and not stiff:
            direction = 10.0
        elif stiff == (direction > 1):
            return c, x if stiff else other
        elif direction > 1 and (c >= 1e12 or near == 0):  # constraints or a minimum at 0 hide the curvature
            break
        else:
            c, x = c * direction, other
    return 1.0, first


def _own_minimisers(loss: Oracle, x: Array, curvature: float, wanted: Array) -> Array:
    """x with the `wanted` rows at their own minimisers, by proximal steps that lengthen while progress is slow."""
    if not wanted.any():
        return x
    prox, x, moving = loss.stepper(exact=True), x.copy(), wanted
    c, values, strides = np.full(len(x), curvature), np.full(len(x), np.inf), np.full(len(x), np.inf)
    for _ in range(100):
        new = prox(x, np.where(moving, c, curvature))
        reached, before, strides = loss.values(new), strides, np.linalg.norm(new - x, axis=1)
        better = moving & (reached + 1e-15 * np.abs(reached) < values)
        x[better], values[better] = new[better], reached[better]
        moving = better & (strides > 1e-12 * np.linalg.norm(x, axis=1))
        c = np.maximum(np.where(strides > before / 3, c / 8, c), 1e-12 * curvature)
        if not moving.any():
            break
    if (runaway := moving & (strides > before / 2) & (strides > 1e-3 * np.linalg.norm(x, axis=1))).any():
        raise ValueError(
            f"the loss has no minimum at node {runaway.argmax()}, which no edge holds; bound it below"
        )
    return x
