"""The three ADMMs as grid methods. They share one loop and one certificate."""

from dataclasses import replace

import numpy as np

from .._base import Array
from ._problem import MOST_CHANNELS, Certificate, Controls, GridProblem
from ._scaling import fill_latent, find_scaling, observed_pixels
from ._solver import Scheme, Solver

_MATCHING_SPLIT = Scheme(matched=True, tuned=True)
_AUGMENTED = Scheme(matched=False, tuned=True)
_NETWORK_LASSO = Scheme(matched=False, tuned=False)
_EXACT = Certificate(excess=0.0, fit=0.0, iterations=0, converged=True)


def matching_split(problem: GridProblem, controls: Controls, out: Array) -> Certificate:
    """Yu, Yang and Zhang's ADMM, with the checkerboard E0."""
    return _solve_within_mask(problem, controls, out, _MATCHING_SPLIT)


def augmented(problem: GridProblem, controls: Controls, out: Array) -> Certificate:
    """Zhu's augmented ADMM with a scalar D, on first differences and any second ones."""
    return _solve_within_mask(problem, controls, out, _AUGMENTED)


def network_lasso(problem: GridProblem, controls: Controls, out: Array) -> Certificate:
    """Hallac, Leskovec and Boyd's ADMM, in the form without edge copies that Yu's Lemma 2.1 gives it."""
    return _solve_within_mask(problem, controls, out, _NETWORK_LASSO)


def solve_with_duals(
    problem: GridProblem, controls: Controls, start: tuple[Array, Array] | None = None
) -> tuple[Array, Array, Certificate]:
    """x, the duals and their certificate, optionally from an earlier (x, duals).

    The duals have shape (differences, p, *shape): one per axis, then any second differences in the order of
    `curvature`. Each sits at the first pixel of its difference, which is x[pixel] − x[next], or that taken
    twice, and x = y − Dᵀα/μ at the optimum. Those that leave the frame or the mask are zero, in `start` too.
    """
    if len(problem.values) > MOST_CHANNELS:
        raise ValueError(f"at most {MOST_CHANNELS} channels can be coupled here; use channels separate")
    x = np.empty(problem.values.shape, np.float32 if problem.values.dtype == np.float32 else np.float64)
    scheme = _AUGMENTED if problem.curvature or problem.isotropic else _MATCHING_SPLIT
    certificate, solver = _solve(problem, controls, x, scheme, start)
    count = len(problem.kinds)
    return x, np.zeros((count, *x.shape), x.dtype) if solver is None else solver.duals(), certificate


def _solve_within_mask(problem: GridProblem, controls: Controls, out: Array, scheme: Scheme) -> Certificate:
    """On the smallest box that holds the mask."""
    if problem.mask is not None and problem.mask.any():
        box, axes = [], range(problem.mask.ndim)
        for axis in axes:
            used = np.flatnonzero(problem.mask.any(axis=tuple(other for other in axes if other != axis)))
            box.append(slice(used[0], used[-1] + 1))
        mask, within = problem.mask[*box], out[:, *box]
        if within.size < out.size:
            out[...] = np.nan
        confidence = None if problem.confidence is None else problem.confidence[*box]
        values, out = problem.values[:, *box], within
        problem = replace(problem, values=values, mask=None if mask.all() else mask, confidence=confidence)
    return _solve(problem, controls, out, scheme)[0]


def _solve(
    problem: GridProblem,
    controls: Controls,
    out: Array,
    scheme: Scheme,
    start: tuple[Array, Array] | None = None,
) -> tuple[Certificate, Solver | None]:
    warm, controls = (
        controls.warm,
        replace(controls, warm=None),
    )  # a cycle would keep the solver's memory alive
    if warm is not None and warm.solver is not None:
        solver: Solver = warm.solver
        solver.change_weight(problem, controls)
    else:
        observed = observed_pixels(problem)
        if observed is not None and not observed.any():
            out[...] = 0
            return _EXACT, None
        scaling = find_scaling(problem, observed)
        if scaling.is_constant or not any(problem.bounds):
            complete = problem.confidence is None or observed is None
            with np.errstate(all="ignore"):
                out[...] = problem.values if complete else fill_latent(problem.values, observed)  # type: ignore[arg-type]
            return _EXACT, None
        if len(problem.values) > MOST_CHANNELS:
            from ._many_channels import solve_on_graph

            return solve_on_graph(problem, controls, out, scheme.matched), None
        solver = Solver(problem, controls, scaling, observed, scheme)
    if start is not None:
        solver.resume_from(*start)
    certificate = solver.run()
    solver.state.store_x(out, controls.workers)
    if warm is not None:
        warm.solver = solver
    return certificate, solver
