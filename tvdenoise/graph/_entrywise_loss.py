"""The ADMMs on a graph for the absolute, logistic and Poisson losses, where they stop on the certificate."""

import math
from dataclasses import replace

import numpy as np

from .._base import Array
from ..runtime import reordering_kernel
from .core import (
    Certificate,
    Controls,
    Network,
    Point,
    Problem,
    Run,
    components,
    connected_parts,
    edge_excess,
    first_rho,
    flatten,
    forest_duals,
    in_chunks,
    penalty,
    repair,
    slack,
)
from .losses import Entrywise, Outset
from .yu_matching_admm import Split, iterate

_BOUNDS = (1e-300, 1e150)  # beyond these limits a bound's size makes no difference
_COST = 8  # of an entry's step, in the numbers that `in_chunks` counts


def solve_entrywise(
    loss: Entrywise,
    network: Network,
    matching: Array,
    controls: Controls,
    start: tuple[Array, Array] | None,
    *,
    varying_penalty: bool,
) -> tuple[Point, Run]:
    network = network.with_bounds(np.clip(network.bounds, *_BOUNDS))
    parts = connected_parts(network)
    outset = loss._outset(network, parts)
    x, dual = outset.x.copy(), np.zeros((len(matching), outset.x.shape[1]))
    if start is not None:
        np.copyto(x, start[0] / outset.unit, where=~outset.settled & (network.degrees[:, None] > 0))
        dual = np.where(outset.settled[network.edges[:, 0]], 0.0, start[1])
    np.clip(x, *outset.box, out=x)
    if controls.rho is not None:
        controls = replace(controls, rho=controls.rho * outset.unit)
    run = _without_iterating(outset, network, parts, controls, x, dual)
    if run is None and varying_penalty:
        run = _run_augmented(outset, network, controls, x, dual)
    elif run is None:
        run = _run_split(outset, network, matching, controls, x, dual)
    x = np.where(outset.settled, outset.x, x)
    objective = float(loss._values(x * outset.unit).sum()) + penalty(network, x) * outset.unit
    return Point(x * outset.unit, dual, slack(dual, network.bounds), objective), run


class _Parabolas:
    """The loss as Algorithm 1 sees it: ½ μ‖x − y‖², with a y that moves at every iteration.

    This is the ADMM with a copy z of x that bears the loss, a penalty μ on x − z, and a dual μ·u. It converges
    for any μ. Where μ is the loss's curvature, y hardly moves, and the run is as short as a squared loss's.
    """

    def __init__(self, outset: Outset, network: Network, x: Array, dual: Array, workers: int) -> None:
        self.loss, self.box, self.x, self.workers = outset.loss, outset.box, x, workers
        self.y, self.z, self.mu = x.copy(), x.copy(), self.loss._curvature(x)
        self.u = np.zeros_like(x)
        np.divide(-(network.operator.T @ dual), self.mu[:, None], out=self.u, where=self.mu[:, None] > 0)

    def step(self, stretch: float) -> None:
        in_chunks(self._step_rows, len(self.x), _COST * self.x.shape[1], self.workers, stretch)

    def refit(self) -> None:
        """Take the curvature at the latest z. The dual μ·u stays."""
        new = self.loss._curvature(np.clip(self.z, *self.box))
        self.u *= np.divide(self.mu, new, out=np.zeros_like(new), where=new > 0)[:, None]
        self.mu[:] = new

    def _step_rows(self, start: int, stop: int, stretch: float) -> None:
        x, y, z, u = (array[start:stop].reshape(-1) for array in (self.x, self.y, self.z, self.u))
        np.add(x, u, out=y)
        self.loss._prox_rows(start, stop, self.y, self.mu, self.z, False)
        _reflect(x, z, stretch, u, y)


def _without_iterating(
    outset: Outset, network: Network, parts: Array, controls: Controls, x: Array, dual: Array
) -> Run | None:
    """Finish if λ is so large that every part is flat, or if the start is good enough."""
    flat, pull = outset.loss._pooled(outset.x, parts)
    for point, alpha in ((flat, forest_duals(network, parts, pull)), (x, dual)):
        if alpha is not None:
            certificate = _certify(
                outset, network, point, alpha, network.operator.T @ alpha, controls.workers
            )
            if certificate.gap <= controls.tol:
                x[:], dual[:] = point, alpha
                return Run(certificate, 0, True)
    return None


def _run_split(
    outset: Outset, network: Network, matching: Array, controls: Controls, x: Array, dual: Array
) -> Run:
    parabolas = _Parabolas(outset, network, x, dual, controls.workers)
    split = Split(Problem(parabolas.y, parabolas.mu, network), matching, x, dual, controls.workers)
    ordered = split.problem.network

    def step(rho: float, stretch: float) -> None:
        parabolas.step(stretch)
        split.step(rho, stretch)

    def judge(good_enough: float) -> tuple[Array, Certificate]:
        parabolas.refit()
        return _polish(outset, ordered, x, split.dual, parabolas.mu, good_enough, controls.workers)

    run = iterate(split, step, judge, controls)
    split.dual[:] = repair(ordered, split.dual, *outset.pulls)[0]
    split.store_dual(dual)
    return run


def _run_augmented(outset: Outset, network: Network, controls: Controls, x: Array, dual: Array) -> Run:
    from .zhu_augmented_admm import GraphSplitting, minimise

    prox, curvature = outset.loss._stepper(controls.workers, exact=True), outset.loss._curvature(x)
    run = minimise(
        GraphSplitting(prox, network, np.zeros(len(dual), np.bool_), None, controls.workers),
        controls,
        x,
        dual,
        first_rho(Problem(x, curvature, network)),
        period=1,
        certify=lambda x, dual: _polish(outset, network, x, dual, curvature, controls.tol, controls.workers),
    )
    dual[:] = repair(network, dual, *outset.pulls)[0]
    return run


def _polish(
    outset: Outset, network: Network, x: Array, dual: Array, weights: Array, tol: float, workers: int
) -> tuple[Array, Certificate]:
    """As `core.polish`, but the certificate is that of the repaired α."""
    flat = flatten(x, components(len(x), network.edges, slack(dual, network.bounds)), weights)
    dual, pull = repair(network, dual, *outset.pulls)
    polished = _certify(outset, network, flat, dual, pull, workers)
    if polished.gap > tol and (plain := _certify(outset, network, x, dual, pull, workers)).gap < polished.gap:
        return x, plain
    return flat, polished


def _certify(
    outset: Outset, network: Network, x: Array, dual: Array, pull: Array, workers: int
) -> Certificate:
    """The gap is relative to the whole objective, counted from the least that the loss alone can be."""
    loss, box = outset.loss, outset.box
    excess = edge_excess(network, x, dual, workers) + loss._excess(x, pull, box, workers)
    objective = loss._excess(x, np.zeros_like(x), box, workers) + penalty(network, x)
    return Certificate(excess, objective) if math.isfinite(excess + objective) else Certificate(math.inf, 0.0)


@reordering_kernel
def _reflect(x: Array, z: Array, stretch: float, u: Array, y: Array) -> None:
    for i in range(len(x)):
        slip = x[i] - z[i]
        y[i] = z[i] - u[i] - slip
        u[i] += stretch * slip
