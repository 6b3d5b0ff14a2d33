"""Algorithm 1 on the squared loss, with ρ adapted as it goes, until the certificate says to stop."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._base import Array
from ..core import Certificate, Controls, DistanceRule, Problem, Run, first_rho, next_check, polish
from ._algorithm_1 import Split
from ._matching import greedy_matching

_MAX_ITER = 100_000
_STRETCH = 1.8
_THOROUGH_EVERY = 3  # checks: x with flat clusters is seldom the worse
_LEAP = 5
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
    judge = partial(polish, split.problem, x, split.dual, workers=controls.workers)
    run = iterate(split, split.step, judge, controls)
    split.store_dual(dual)
    return run


def iterate(
    split: Split,
    step: Callable[[float, float], None],
    judge: Callable[[float], tuple[Array, Certificate]],
    controls: Controls,
) -> Run:
    """Call ``step(rho, stretch)`` until the gap is small, and leave the best x in `split.x`.

    ``judge(good_enough)`` gives an x and its certificate, and tries harder if the gap is above `good_enough`.
    """
    x, free_dual = split.x, split.dual[: split.free]
    rho, limit = controls.rho or first_rho(split.problem), controls.max_iter or _MAX_ITER
    rule = None if controls.rho else DistanceRule(x, free_dual, 2 * split.degrees)
    done, checks, gap = 0, 0, None
    while True:
        check = min(next_check(done), limit)
        while done < check:
            done += 1
            step(rho, _STRETCH if rule and done < check else 1.0)
            controls.report(done, gap)
        checks += 1
        thorough = checks % _THOROUGH_EVERY == 1 or done == limit
        best, certificate = judge(controls.tol if thorough else math.inf)
        gap = certificate.gap
        if gap <= controls.tol or done == limit:
            x[:] = best
            return Run(certificate, done, gap <= controls.tol)
        del best
        if rule:
            least = rho * _leap(split.problem.mu) if checks == 1 and gap > _FAR else 0.0
            rho = max(rule.update(rho, x, free_dual), least)


def _leap(mu: Array) -> float:
    """A hard problem wants a larger ρ sooner than the distance rule finds it, unless some nodes are weak."""
    return _LEAP * float(mu.min() / np.median(mu[mu > 0]))
