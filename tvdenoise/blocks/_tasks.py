"""The work on one block. A task reads one round's files and writes the next's, so repeating it changes nothing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from .._base import Array
from ..grid import Controls, GridProblem, solve_with_duals
from ._gap import Window
from ._scheduler import Turn
from ._tiles import Box, Index, extent, indices, overlap, replacing, whole, widened, within
from ._work import Work

Solved = tuple[Array, Array, int]  # x, the duals, the iterations


@dataclass(frozen=True)
class Round:
    work: Work
    number: int  # from 1
    dtype: type[np.floating]
    max_iter: int
    relaxation: float = 1.0
    patience: int | None = None


def solve_block(round_: Round, item: tuple[Box, float], turn: Turn) -> int:
    """Solve a box of cells to a relative gap, unless an interrupted run did. Returns the iterations."""
    work, (cells, tol) = round_.work, item
    receipt = work.folder / "rounds" / f"{round_.number}-{'.'.join(str(span.start) for span in cells)}"
    if receipt.exists():
        return int(receipt.read_bytes())
    core = work.layout.cells.covered_by(cells)
    controls = Controls(
        tol, round_.max_iter, turn.threads, report=lambda *_: turn.poll(), patience=round_.patience
    )
    box, (x, duals, iterations) = (_solve_apart if round_.number == 1 else _ascend)(round_, core, controls)
    for index in indices(cells):
        cell: Any = (..., *within(work.layout.cells.tile(index), box)[1 - x.ndim :])
        work.x.write(index, x[cell], round_.number)
        work.duals.write(index, duals[cell], round_.number)
    with replacing(receipt) as file:
        file.write(b"%d" % iterations)
    return iterations


def _solve_apart(round_: Round, core: Box, controls: Controls) -> tuple[Box, Solved]:
    """With a halo, as if nothing lay beyond it."""
    work = round_.work
    box = overlap(widened(core, work.layout.halo), whole(work.layout.cells.shape))

    def solve(problem: GridProblem, part: slice) -> Solved:
        x, duals, certificate = solve_with_duals(problem, controls)
        return x, _feasible(duals.astype(x.dtype, copy=False), problem), certificate.iterations

    return box, _each_part(round_, box, solve)


def _ascend(round_: Round, box: Box, controls: Controls) -> tuple[Box, Solved]:
    """Maximise the whole image's dual over the differences within the box.

    Those that cross its faces keep their duals, which act on the box as a change to its data.
    """
    work, before = round_.work, round_.number - 1
    around = widened(box, work.margin)
    inner = within(box, around)[-len(work.volume.axes.spatial) :]
    old_x = work.read(work.x, box, before, round_.dtype)

    def solve(problem: GridProblem, part: slice) -> Solved:
        start, fit = old_x[part], _fit(problem, old_x[part])
        frozen = work.read(work.duals, around, before, round_.dtype)[:, part]
        free = _take_free(frozen[slice(None), slice(None), *inner], work.kinds)
        _push(problem, frozen, work.kinds, inner)
        within_box = problem
        if problem.isotropic:  # what crosses a face takes up part of its pixel's ball
            taken = _squared_radii(frozen[slice(None), slice(None), *inner], problem)
            within_box = replace(problem, radii=np.sqrt((1 - taken).clip(min=0)).astype(round_.dtype))
            del taken
        del frozen  # the solver needs the room
        # The solver measures its gap against the changed data, and ours is against the real data.
        share = min(fit / (_fit(problem, start) or math.inf), 1.0) or 1.0
        x, duals, certificate = solve_with_duals(
            within_box, replace(controls, tol=controls.tol * share), (start, free)
        )
        duals = duals.astype(x.dtype, copy=False)
        if round_.relaxation != 1:
            duals -= free
            duals *= round_.relaxation
            duals += free
        del free
        frozen = work.read(work.duals, box, before, round_.dtype)[:, part]
        _take_free(frozen, work.kinds)
        duals += frozen
        return x, _feasible(duals, problem), certificate.iterations

    return box, _each_part(round_, box, solve)


def _take_free(duals: Array, kinds: list[Index]) -> Array:
    """Move the duals of the differences that lie wholly within the array to a new one."""
    free = np.zeros(duals.shape, duals.dtype)
    for source, target, kind in zip(duals, free, kinds, strict=True):
        inside = (
            slice(None),
            *(slice(max(n - kind.count(axis), 0)) for axis, n in enumerate(source.shape[1:])),
        )
        target[inside], source[inside] = source[inside], 0
    return free


def _each_part(round_: Round, box: Box, solve: Callable[[GridProblem, slice], Solved]) -> Solved:
    work = round_.work
    problems, parts = work.problems(box, round_.dtype), work.plan.recipe.parts
    if len(parts) == 1:
        return solve(problems[0], parts[0])
    x = np.empty((parts[-1].stop, *problems[0].shape), round_.dtype)
    duals, most = np.empty((len(work.kinds), *x.shape), round_.dtype), 0
    for problem, part in zip(problems, parts, strict=True):
        x[part], duals[:, part], iterations = solve(problem, part)
        most = max(most, iterations)
    return x, duals, most


def _fit(problem: GridProblem, x: Array) -> float:
    with np.errstate(all="ignore"):  # pixels outside may hold anything
        squares = np.square(x - problem.values)
        if problem.confidence is not None:
            squares *= problem.confidence
        return float(np.sum(squares, where=True if problem.mask is None else problem.mask, dtype=np.float64))


def _push(problem: GridProblem, duals: Array, kinds: list[Index], inner: Box) -> None:
    """Subtract Dᵀα/μ from the problem's values, which lie at `inner` within the duals."""
    flow = np.zeros_like(problem.values)
    for field, kind in zip(duals, kinds, strict=True):
        for count in range(len(kind) + 1):
            for axes in combinations(kind, count):
                moved = (slice(s.start - axes.count(a), s.stop - axes.count(a)) for a, s in enumerate(inner))
                (np.subtract if count % 2 else np.add)(flow, field[(..., *moved)], out=flow)
    if problem.confidence is not None:
        np.divide(flow, problem.confidence, out=flow, where=problem.confidence > 0)
    np.subtract(problem.values, flow, out=problem.values)


def _bounds(problem: GridProblem) -> Array:
    return np.array([*problem.bounds, *(problem.curvature or ())], np.float64)


def _squared_radii(duals: Array, problem: GridProblem) -> Array:
    """Of each pixel's isotropic duals, where 1 is the most allowed."""
    squares = np.zeros(problem.shape)
    for field, bound in zip(duals, problem.bounds, strict=True):
        for channel in field if bound else ():
            share = np.divide(channel, bound, dtype=np.float64)
            squares += np.square(share, out=share)
    return squares


def _feasible(duals: Array, problem: GridProblem) -> Array:
    """Project in place. The certificate holds only within the bounds, so rounding must err inwards."""
    epsilon = float(np.finfo(duals.dtype).eps)
    if problem.isotropic:
        limit, radii = 1 - 2 * epsilon, np.sqrt(_squared_radii(duals, problem))
        duals *= np.divide(limit, radii.clip(min=limit, out=radii), out=radii)
        return duals
    for field, bound in zip(duals, _bounds(problem).tolist(), strict=True):
        if len(field) == 1:
            np.clip(field, -bound * (1 - epsilon), bound * (1 - epsilon), out=field)
        else:
            limit = bound * (1 - 2 * epsilon)
            norms = np.sqrt(np.einsum("i...,i...->...", field, field, dtype=np.float64))
            field *= np.divide(limit, norms, out=np.ones_like(norms), where=norms > limit)
    return duals


def measure_block(round_: Round, cells: Box, turn: Turn) -> Array:
    """The certificate's terms after this round, of shape (*cells, channels, TERMS)."""
    work, tiling = round_.work, round_.work.layout.cells
    ndim, core = len(work.volume.axes.spatial), tiling.covered_by(cells)
    around = widened(core, work.margin)
    known = overlap(around, whole(tiling.shape))
    pads = [(a.start - b.start, b.stop - a.stop) for a, b in zip(known, around, strict=True)][-ndim:]
    x = work.read(work.x, around, round_.number, round_.dtype, beyond=np.nan)
    duals = work.read(work.duals, around, round_.number, round_.dtype)
    sums = []
    for problem, part in zip(work.problems(known, round_.dtype), work.plan.recipe.parts, strict=True):
        y = np.pad(problem.values, [(0, 0), *pads], constant_values=np.nan)
        if problem.mask is not None:
            outside = ~np.pad(problem.mask, pads)
            np.copyto(y, np.nan, where=outside)
            np.copyto(x[part], np.nan, where=outside)
        mu = None if problem.confidence is None else np.pad(problem.confidence, pads)
        window = Window(y, mu, x[part], duals[:, part], work.kinds, _bounds(problem), problem.isotropic)
        sums.append([window.measure(within(tiling.tile(index), around)[-ndim:]) for index in indices(cells)])
    joined: Array = np.concatenate(sums, axis=1)
    return joined.reshape(*extent(cells), *joined.shape[1:])
