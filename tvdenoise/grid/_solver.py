"""The loop around the stencils: iterate, check the gap, widen the precision if it must."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base import Array
from . import _coarse, _flat, _sweep
from ._checks import History, foretold_iterations, iterations_to_first_check, iterations_to_next_check
from ._problem import Certificate, Controls, GridProblem
from ._row import MOST_PULL, Sums
from ._scaling import Scaling, observed_pixels
from ._schedule import LatentSchedule, Schedule, TunedSchedule, adopt_duals_step, family
from ._state import State

DEFAULT_MAX_ITER = 100_000
_LEAST_FLOAT32_TOL = 1e-6
_FLAT_TRIAL_ITERATIONS = 150
_REPORT_SAMPLES = 300_000_000  # sample updates between two reports
_PASS = 12  # stages between reports are a multiple of this; with fewer in a pass, a large frame waits on main memory
_ITERATIONS_PER_REWEIGHTING = 12
_WARM_AGE = 0.1  # of the schedule's, to go on with under another weight
_GIVEN_START_AGE = 60.0  # a small ρ would undo what a good start has settled
_SLOW_ITERATIONS = {"tv": 180, "trend": 360, "round": 180}  # by family, as the first check foretells them
_MOST_SPARE = 30.0  # times tol
_COARSE_TOL = 3.0  # times tol


class Scheme(NamedTuple):
    matched: bool  # E0 is the checkerboard rather than empty
    tuned: bool  # steps are accelerated rather than as published


class Solver:
    """One frame on its way to the optimum. It needs at least one observed pixel."""

    def __init__(
        self,
        problem: GridProblem,
        controls: Controls,
        scaling: Scaling,
        observed: Array | None,
        scheme: Scheme,
    ) -> None:
        self.scaling, self.observed, self.scheme = scaling, observed, scheme
        self.problem, self.controls = problem, controls
        self._load(np.float32 if controls.tol >= _LEAST_FLOAT32_TOL else np.float64)
        self._begin(problem, controls)
        self.is_cold = True

    def _load(self, dtype: type[np.floating]) -> None:
        self.state = State(self.problem, self.scaling, self.scheme.matched, dtype)
        self.state.load(self.problem, self.observed, self.controls.workers)
        if self.problem.log_scale is not None:
            self.state.reset_factors()

    def _begin(self, problem: GridProblem, controls: Controls) -> None:
        self.problem, self.controls = problem, controls
        self.iterations = self.restarted_at = 0
        self.is_cold, self.may_be_flat = False, True
        self.gap: float | None = None
        self.max_iter = controls.max_iter or DEFAULT_MAX_ITER
        inside = True if problem.mask is None else problem.mask
        negligible = 1e-3 * self.scaling.typical_confidence
        has_latent = problem.confidence is not None and bool(
            np.any(problem.confidence < negligible, where=inside)
        )
        tuned = self.scheme.tuned
        self.schedule: Schedule = (
            LatentSchedule(self.state, tuned)
            if has_latent
            else (TunedSchedule if tuned else Schedule)(self.state)
        )

    def change_weight(self, problem: GridProblem, controls: Controls) -> None:
        """Go on from here to the same data under other bounds."""
        age = self.schedule.age
        self.state.set_bounds(problem)
        self._begin(problem, controls)
        self.schedule.age = age * _WARM_AGE
        if problem.log_scale is not None:
            self.state.reset_factors()

    def resume_from(self, x: Array, duals: Array) -> None:
        """From the answer to nearly the same problem."""
        self._start_from(x, duals)
        self.schedule.age = _GIVEN_START_AGE

    def _start_from(self, x: Array, duals: Array) -> None:
        self.state.load_x(x, self.problem.mask, self.controls.workers)
        self.state.load_duals(duals)
        self.is_cold = False
        _sweep.iterate(self.state, adopt_duals_step(), self.controls.workers)

    def duals(self) -> Array:
        state = self.state
        matched = np.zeros((state.planes, state.rows, state.channels, state.packing.half), state.memory.dtype)
        _sweep.measure(state, self.controls.workers, matched_duals=matched)
        return state.store_duals(matched)

    def run(self) -> Certificate:
        problem = self.problem
        plain = problem.mask is None and problem.confidence is None
        self.may_be_flat = not plain or _flat.may_be_flat(problem, self.scaling)
        if plain and self.may_be_flat and self.is_cold:
            self._start_from(self._flat_image[0], _flat.flat_duals(problem, self.scaling))
            certificate = self._try_flat()
            if certificate is not None and problem.log_scale is None:
                return certificate
        if problem.log_scale is None:
            return self._converge(self.controls.tol)
        return self._converge_log(problem.log_scale / self.scaling.unit)

    def _converge(self, own_tol: float) -> Certificate:
        history: History = []
        tol = own_tol
        while True:
            sums = self._advance(
                iterations_to_next_check(history, tol) if history else self._first_count(tol)
            )
            tol = own_tol + self._spare_tol(sums)
            certificate = self._certify(sums, tol)
            flat = not certificate.converged and self._flat_is_better(sums)
            if flat:
                certificate = self._try_flat() or certificate
            if not certificate.converged and self._needs_float64(sums, tol, flat):
                self._widen(sums)
            gap = certificate.gap or 0.0
            self.gap = gap if self.problem.log_scale is None else None
            self._report()
            if certificate.converged or self.iterations >= self.max_iter:
                return certificate
            history.append((self.iterations - self.restarted_at, gap))
            self.schedule.learn(sums, history)
            if self._is_slow(history, tol):
                self._restart_from_coarse(tol)
                history = []
            elif (patience := self.controls.patience) and foretold_iterations(history, tol) > patience:
                self.max_iter = min(self.max_iter, self.restarted_at + patience // 2)
                if self.iterations >= self.max_iter:
                    return certificate
            self.is_cold = False

    def _first_count(self, tol: float) -> int:
        problem, scaling = self.problem, self.scaling
        move = (sum(problem.bounds) / 2 + sum(problem.curvature or ())) / scaling.typical_confidence
        return iterations_to_first_check(
            family(self.state), move / scaling.step if scaling.step else math.inf, tol
        )

    def _spare_tol(self, sums: Sums) -> float:
        other = self.controls.beside
        if other is None or other.excess is None or not sums.fit:
            return 0.0
        spare = max(self.controls.tol * other.fit - other.excess, 0) * min(other.unit / self._unit, 1e6) ** 2
        return min(spare / sums.fit, _MOST_SPARE * self.controls.tol)

    def _is_slow(self, history: History, tol: float) -> bool:
        """Whether the first check foretells hundreds of iterations."""
        far = (
            foretold_iterations(history, max(tol, 1e-4)) > _SLOW_ITERATIONS[family(self.state)]
            and self.max_iter > 300
        )
        far &= max(self.state.layout.bounds) > 1e-5  # or else coarsening would smear a hot pixel
        far &= not isinstance(self.schedule, LatentSchedule)
        return far and self.is_cold and self.scheme.tuned and _coarse.can_coarsen(self.problem)

    def _restart_from_coarse(self, tol: float) -> None:
        dtype, workers = self.state.memory.dtype.type, self.controls.workers
        del self.state  # so that the two grids never take memory together
        x, duals = self._solve_coarse(max(tol * _COARSE_TOL, 1e-5))
        self._load(dtype)
        for planes, x_slab, duals_slab, mask in _coarse.refine(self.problem, x, duals, self.state.axes[0]):
            self.state.load_x(x_slab, mask, 1, planes)
            self.state.load_duals(duals_slab, planes)
        _sweep.iterate(self.state, adopt_duals_step(), workers)
        self.schedule.age = 0.0
        self.restarted_at = self.iterations

    def _solve_coarse(self, tol: float) -> tuple[Array, Array]:
        coarse = _coarse.coarsen(self.problem, self.scaling)
        controls = Controls(tol, 5000, self.controls.workers, report=lambda *_: self._report())
        solver = Solver(coarse, controls, self.scaling, observed_pixels(coarse), self.scheme)
        solver.run()
        solver.state.store_x(x := np.empty_like(coarse.values), controls.workers)
        return x, solver.duals()

    def _report(self) -> None:
        self.controls.report(self.iterations, self.gap)

    def _converge_log(self, scale: float) -> Certificate:
        """From the convex answer, bound the penalty by its tangent again and again, until x settles.

        Each round lowers the objective; it stops when a round moves x by under sqrt(tol) of what was removed.
        """
        state, controls = self.state, self.controls
        self._converge(max(controls.tol, 1e-3))
        age, moved, fit = self.schedule.age, math.inf, 0.0
        previous = state.x.copy()
        while moved > controls.tol * fit and self.iterations < self.max_iter:
            _sweep.reweight(state, min(max(scale, 1e-30), 1e30), controls.workers)
            self.schedule.age = age / 3
            fit = self._advance(max(_ITERATIONS_PER_REWEIGHTING, self.iterations // 6)).fit
            self._report()
            previous -= state.x
            moved = 0.5 * float(
                np.sum(np.square(previous, out=previous), where=previous == previous, dtype=np.float64)
            )
            previous[...] = state.x
        return Certificate(None, fit, self.iterations, moved <= controls.tol * fit, self._unit)

    def _advance(self, count: int) -> Sums:
        steps = self.schedule.steps(min(count, self.max_iter - self.iterations))
        passes = max(_REPORT_SAMPLES // (self.state.samples * self.state.reach * _PASS), 1)
        count = -(-(len(steps) + 1) // (passes * _PASS))  # the measurement is a stage too
        *parts, last = np.array_split(steps, count)
        for part in parts:
            _sweep.iterate(self.state, part, self.controls.workers)
            self.iterations += len(part)
            self._report()
        self.iterations += len(last)
        return _sweep.measure(self.state, self.controls.workers, last)

    @property
    def _unit(self) -> float:
        return self.scaling.unit * math.sqrt(self.scaling.typical_confidence)

    def _certify(self, sums: Sums, tol: float) -> Certificate:
        """float32 rounds the data, which the gap must answer for."""
        excess, epsilon = sums.edges + sums.nodes, float(np.finfo(self.state.memory.dtype).eps)
        if self.state.memory.dtype == np.float32:
            excess = (math.sqrt(excess) + epsilon * math.sqrt(sums.energy)) ** 2 + epsilon * sums.penalty
        return Certificate(excess, sums.fit, self.iterations, excess <= tol * sums.fit, self._unit)

    def _needs_float64(self, sums: Sums, tol: float, flat: bool) -> bool:
        """Whether rounding alone, of flat regions or of the data, would fill much of the allowed gap."""
        if self.state.memory.dtype == np.float64:
            return False
        epsilon = float(np.finfo(np.float32).eps)
        pull = min(sum(self.state.layout.bounds), MOST_PULL)
        roughness = epsilon * pull * math.sqrt(self.state.samples * sums.energy)
        floor = 50 * epsilon**2 * sums.energy + (0 if flat else 0.25 * roughness + 2 * epsilon * sums.penalty)
        stalled = self.iterations > 2000
        return stalled or floor > tol * sums.fit

    def _widen(self, sums: Sums) -> None:
        beyond_rounding = sums.fit > 1e-10 * sums.energy
        self.state.widen()
        self.state.load(self.problem, self.observed, self.controls.workers, keep_x=beyond_rounding)
        if not beyond_rounding:
            self.schedule.age = 0.0

    @cached_property
    def _flat_image(self) -> tuple[Array, float]:
        return _flat.flat_image(self.problem, self.scaling, self.observed)

    def _flat_is_better(self, sums: Sums) -> bool:
        # Finding the flat image costs some fifty iterations.
        bound = max(self.state.layout.bounds)
        worth_finding = bound >= 10 or (bound > 0.1 and self.iterations > _FLAT_TRIAL_ITERATIONS)
        return self.may_be_flat and worth_finding and self._flat_image[1] <= sums.fit + sums.penalty

    def _try_flat(self) -> Certificate | None:
        """Keep the flat image if the present duals certify it."""
        iterate, tol = self.state.x.copy(), self.controls.tol
        self.state.load_x(self._flat_image[0], self.problem.mask, self.controls.workers)
        certificate = self._certify(_sweep.measure(self.state, self.controls.workers), tol)
        if certificate.converged:
            return certificate
        self.state.x[...] = iterate
        return None
