"""Running a pooled plan, piece by piece."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import Array
from ...grid import Certificate, Controls, combine, working_type
from ...noise import Stack, per_channel
from ...options import METHODS, Options
from .._coding import encode_frame, finish_frame
from .._plan import Plan
from .._progress import Tracker
from ._alone import Tools, each_alone
from ._pieces import PIECE_BYTES, Piece, Reader, pieces_within, reader_of
from ._series import denoise_series
from ._sums import per_frame

_FARTHEST = 1e6  # σ from a frame's median

Report = Callable[[int, float | None], None]


def portable(options: Options) -> Options:
    """Without what a piece's stack already holds, and what cannot travel to a cluster."""
    return replace(options, mask=None, confidence=None, sigma=None, callback=None)


def encoded_piece(
    reader: Reader, piece: Piece, plan: Plan, options: Options, origin: Array | None = None
) -> tuple[Stack, Stack]:
    """As it is, and as the solvers see it. `origin` is where in the planned image the reader starts."""
    raw, start = piece.read(reader, plan.recipe.axes), np.add(piece.origin, 0 if origin is None else origin)
    encoded = encode_frame(raw, plan, options, start)
    if (near := _within_reach(encoded, plan)) is None:
        return raw, encoded
    return replace(raw, inside=near), replace(encoded, inside=near)


def _within_reach(series: Stack, plan: Plan) -> Array | None:
    """The mask less the values whose squares would drown all others, such as no-data markers; None for none."""
    assert plan.model.sigmas is not None
    reach, observed = _FARTHEST * max(plan.model.sigmas), series.observed()
    counted = np.broadcast_to(True if observed is None else observed, series.values.shape)
    known = series.values if observed is None else series.values[counted]
    if not known.size or float(known.max()) - float(known.min()) <= reach:
        return None
    near = np.ones(series.values.shape, bool)
    for index in np.ndindex(near.shape[:2]):
        if (own := series.values[index][counted[index]]).size:
            with np.errstate(all="ignore"):
                near[index][counted[index]] = np.abs(own - np.quantile(own, 0.5, method="lower")) <= reach
    return near if series.inside is None else near & series.inside


def solver_for(
    plan: Plan, part: int, options: Options, report: Report, certificates: list[Certificate]
) -> Callable[[Stack, float, int], Array]:
    def solve(frame: Stack, factor: float, threads: int) -> Array:
        weight, x = (
            plan.weights[part] * factor,
            np.empty(frame.values.shape, working_type(frame.values.dtype)),
        )
        controls = Controls(options.tol, options.max_iter, threads, options.seed, options.trees, report)
        method = plan.recipe.solver if weight else METHODS["admm"]  # which copies, and fills in
        certificates.append(method.load()(plan.recipe.problem(frame, weight, plan.sigma(part)), controls, x))
        return x

    return solve


def refiner_for(
    plan: Plan, part: int, automatic: float, origin: Array | None, report: Callable[[float], None]
) -> Callable[[Stack, Array, int], None] | None:
    """`automatic` is the weight that stands for a strength of 1."""
    if plan.refinement is None or not automatic:
        return None
    refinement = plan.refinement.of_part(plan.recipe.parts[part], plan.weights[part] / automatic)
    return lambda frame, x, threads: refinement.apply(frame, x, origin, threads, report)


def execute_pool(
    stack: Stack, out: Array, plan: Plan, options: Options, tracker: Tracker, origin: Array | None
) -> tuple[Certificate, Array | None]:
    """Denoise a stack in memory into the image `out`; and give any correction of σ, shaped alike.

    The stack may be a part of the planned image, but must have all its frames.
    """
    assert plan.pool is not None
    axes, certificates = replace(plan.recipe.axes, shape=out.shape), []
    assert axes.pool is not None
    if out.shape[axes.pool] != plan.pool.groups[-1].stop:
        raise ValueError("a part of a pooled image must hold all its frames")
    correction = np.empty_like(out, np.float32) if plan.pool.corrects_noise else None
    pieces = pieces_within(plan.recipe, plan.pool, PIECE_BYTES, axes)
    for number, piece in enumerate(pieces):

        def report(share: float, number: int = number) -> None:
            tracker.reached((number + share) / len(pieces))

        targets = [piece.series_in(axes.arrange(one), axes) for one in (out, correction) if one is not None]
        certificates.append(
            denoise_piece(reader_of(stack), piece, targets, plan, options, tracker.workers, report, origin)
        )
    certificate = combine(certificates)
    tracker.reached(1.0, certificate.iterations, certificate.gap)
    return certificate, correction


def denoise_piece(
    reader: Reader,
    piece: Piece,
    targets: Sequence[Array],
    plan: Plan,
    options: Options,
    workers: int,
    report: Callable[[float], None],
    origin: Array | None = None,
) -> Certificate:
    """`targets` are the piece's core, as (frames, channels, *shape), of the answer and of any correction of σ.

    `report` gets the share that is done, and may raise to cancel.
    """
    assert plan.pool is not None
    raw, encoded = encoded_piece(reader, piece, plan, options, origin)
    spans = zip(piece.core, piece.box, strict=True)
    core: Any = (..., *(slice(inner.start - outer.start, inner.stop - outer.start) for inner, outer in spans))
    x = np.empty(raw.values[core].shape, working_type(raw.values.dtype))
    levels, parts = np.ones(x.shape[:2], np.float32), plan.recipe.parts
    maps = np.ones(x.shape[1:], np.float32)
    certificates: list[Certificate] = []
    for index, (part, pooling) in enumerate(zip(parts, plan.pool.poolings[piece.group], strict=True)):

        def advance(share: float, index: int = index) -> None:
            report((index + share) / len(parts))

        solve = solver_for(plan, index, options, lambda *_: advance(0), certificates)
        start = np.add(piece.origin, 0 if origin is None else origin)
        refine = refiner_for(plan, index, plan.pool.automatic[index], start, lambda _: advance(0))
        tools = Tools(solve, workers, lambda: advance(0), advance, refine)
        if pooling is None:
            x[:, part] = each_alone(encoded.part(part), 1.0, tools)[core]
            continue
        strength = plan.weights[index] / plan.pool.automatic[index]
        answer, own_map = denoise_series(encoded.part(part), pooling, strength, tools)
        x[:, part], levels[:, part] = answer[core], pooling.levels[:, np.newaxis]
        maps[part] = 1 if own_map is None else own_map[core]
    raw = replace(raw, sigma_map=encoded.sigma_map, confidence=encoded.confidence).map(lambda one: one[core])
    for number, level in enumerate(levels):
        finish_frame(_with_level(raw.frame((number,)), level, plan), x[number], targets[0][number], plan)
    for correction in targets[1:]:
        step = raw.channels // correction.shape[1]  # a complex channel is two
        np.multiply(per_frame(levels, raw.ndim)[:, ::step], maps[::step], out=correction)
    return combine(certificates)


def _with_level(frame: Stack, levels: Array, plan: Plan) -> Stack:
    """The bias of magnitudes goes with the frame's own σ."""
    if plan.model.kind != "rician" or (levels == 1).all():
        return frame
    sigmas = (
        per_channel(np.array(plan.model.sigmas), frame.ndim) if frame.sigma_map is None else frame.sigma_map
    )
    return replace(
        frame, sigma_map=np.broadcast_to(sigmas * per_channel(levels, frame.ndim), frame.values.shape)
    )
