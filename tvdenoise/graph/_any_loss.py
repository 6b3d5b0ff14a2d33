"""The ADMMs on a graph for a loss known only by its prox, and for the log penalty, where they stop on the residuals."""

import math

import numpy as np

from .._base import Array
from .core import Controls, Network, Point, Run, components, flatten, norm, penalty
from .losses import Oracle, own_minimisers, probe
from .zhu_augmented_admm import GraphSplitting, minimise

_WINDOW = 20  # iterations over which a non-convex run is judged


def solve_general(
    loss: Oracle,
    network: Network,
    matching: Array,
    controls: Controls,
    start: tuple[Array, Array] | None,
    *,
    log_scale: float | None,
    varying_penalty: bool,
) -> tuple[Point, Run]:
    curvature, x = probe(loss)
    alone = network.degrees == 0
    x, dual = start or (x, np.zeros((len(matching), x.shape[1])))
    own = own_minimisers(loss, x, curvature, alone)
    if alone.all():
        return Point(own.copy(), dual, matching, loss.total(own)), Run(None, 0, True)
    x, splitting = own.copy(), GraphSplitting(loss.stepper(), network, matching, log_scale, controls.workers)
    watch = None if log_scale is None else _NonConvexWatch(loss, splitting, x, controls.tol)
    rho = curvature / float(network.degrees[~alone].mean())
    run = minimise(splitting, controls, x, dual, rho, period=1 if varying_penalty else None, watch=watch)
    points = [Point(x, dual, splitting.fused, math.inf)]
    if watch and watch.best:
        points.append(watch.best)
    candidates = []
    for point in points:
        point.x[alone] = own[alone]
        flat = flatten(point.x, components(len(x), network.edges, point.fused), np.ones(len(x)))
        for choice in (flat, point.x):
            objective = loss.total(choice) + penalty(network, choice, log_scale)
            candidates.append(Point(choice, point.dual, point.fused, objective))
    return min(candidates, key=lambda candidate: candidate.objective), run


class _NonConvexWatch:
    """Keeps the best iterate, and doubles ρ while x goes round in circles.

    The residuals need not vanish here, so the run also ends once the objective has come to rest.
    """

    def __init__(self, loss: Oracle, splitting: GraphSplitting, x: Array, tol: float) -> None:
        self.loss, self.splitting, self.tol = loss, splitting, tol
        self.least_rho, self.at_rest = 0.0, False
        self.best: Point | None = None
        self.objectives: list[float] = []
        self.origin = self.last = x
        self.walked, self.walked_before = 0.0, math.inf

    def see(self, x: Array, dual: Array, rho: float) -> None:
        on_edges = penalty(self.splitting.network, x, self.splitting.log_scale)
        self.objectives.append(objective := self.loss.total(x) + on_edges)
        if self.best is None or objective < self.best.objective:
            self.best = Point(x, dual, self.splitting.fused, objective)
        self.walked, self.last = self.walked + norm(x - self.last), x
        if len(self.objectives) % _WINDOW:
            return
        if self.walked > max(self.walked_before / 2, 2 * norm(x - self.origin)):
            self.least_rho = 2 * rho
        self.origin, self.walked, self.walked_before = x, 0.0, self.walked
        recent, gained = self.objectives[-2 * _WINDOW :], self.objectives[0] - self.best.objective
        self.at_rest = max(recent) - min(recent) <= self.tol * max(on_edges, gained) < math.inf
