"""Algorithm 1 on the squared loss, with ρ adapted as it goes, until the certificate says to stop."""

import math

import numpy as np

from ..._base import Array
from ..core import Controls, DistanceRule, Problem, Run, first_rho, next_check, polish
from ._algorithm_1 import Split
from ._matching import greedy_matching

MAX_ITER = 100_000
_STRETCH = 1.8
_FAR = 1e-3  # a gap at the first check


def matching_split(problem: Problem, controls: Controls, x: Array, dual: Array) -> Run:
    matching = greedy_matching(problem.network) if controls.matching is None else controls.matching
    return run_to_gap(problem, matching, controls, x, dual)


def iterates(
    problem: Problem, matching: Array, rho: float, count: int, degrees: Array | None = None
) -> tuple[Array, Array]:
    """x and α after exactly `count` iterations from x = y and α = 0, where `degrees` bound those in E1."""
    x, dual = problem.y.copy(), np.zeros((len(matching), problem.y.shape[1]))
    split = Split(problem, matching, x, dual, 1, degrees)
    for _ in range(count):
        split.step(rho)
    split.store_dual(dual)
    return x, dual


def run_to_gap(problem: Problem, matching: Array, controls: Controls, x: Array, dual: Array) -> Run:
    split = Split(problem, matching, x, dual, controls.workers)
    rho, limit = controls.rho or first_rho(split.problem), controls.max_iter or MAX_ITER
    rule = None if controls.rho else DistanceRule(x, split.dual[: split.free], 2 * split.degrees)
    done, checks, gap = 0, 0, None
    while True:
        check = min(next_check(done), limit)
        while done < check:
            done += 1
            split.step(rho, _STRETCH if rule and done < check else 1.0)
            controls.report(done, gap)
        checks += 1
        good_enough = (
            controls.tol if checks % 3 == 1 or done == limit else math.inf
        )  # flat is seldom the worse
        best, certificate = polish(split.problem, x, split.dual, good_enough, controls.workers)
        gap = certificate.gap
        if gap <= controls.tol or done == limit:
            x[:] = best
            split.store_dual(dual)
            return Run(certificate, done, gap <= controls.tol)
        del best
        if rule:
            least = rho * _leap(problem.mu) if checks == 1 and gap > _FAR else 0.0
            rho = max(rule.update(rho, x, split.dual[: split.free]), least)


def _leap(mu: Array) -> float:
    """A hard problem wants a larger ρ sooner than the distance rule finds it, unless some nodes are weak."""
    return 5 * float(mu.min() / np.median(mu[mu > 0]))
