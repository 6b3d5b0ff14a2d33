"""A whole run: arguments, recipe, plan, then every frame and part through its method."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arguments import Axes, as_image, find_axes, output_type, stack_of
from ._base import Array
from ._machine import available_memory, format_bytes, map_threads
from ._methods import METHODS
from ._options import Options
from ._plan import Plan, make_plan
from ._progress import Tracker
from ._recipe import Recipe, make_recipe
from ._result import Outcome, Result
from .grid._problem import Certificate, Settings, combine
from .grid._scaling import working_type
from .noise._stack import Stack

_SMALL_FRAME = 400_000  # samples; threads take whole frames up to this size, and share larger ones
_UNCHECKED_BYTES = 200_000_000


@dataclass(frozen=True)
class Job:
    """An image whose arguments have all been checked."""

    image: Array
    axes: Axes
    recipe: Recipe
    stack: Stack
    options: Options


def prepare(image: Any, options: Options) -> Job:
    array = as_image(image)
    axes = find_axes(array.shape, options)
    recipe = make_recipe(options, axes, array.dtype)
    needed = memory_needed(array.shape, array.dtype, options)
    if needed > _UNCHECKED_BYTES and needed > (free := available_memory()):
        raise MemoryError(
            f"an image of shape {array.shape} needs about {format_bytes(needed)} of memory, and "
            f"{format_bytes(free)} is free; pass it as a Dask or Zarr array to denoise it block by block"
        )
    return Job(array, axes, recipe, stack_of(image, axes, options), options)


def memory_needed(shape: tuple[int, ...], dtype: np.dtype[Any], options: Options) -> int:
    """Roughly the bytes that a run takes beyond its input."""
    axes = find_axes(shape, options)
    recipe = make_recipe(options, axes, dtype)
    ndim, pixels = len(axes.spatial), math.prod(shape[axis] for axis in axes.spatial)
    fields = 3 + max(ndim, 2) + {"tv": 0, "trend": ndim * (ndim + 1) // 2, "log": ndim + 2}[recipe.penalty]
    fields += 5 * (options.confidence is not None or np.ndim(options.sigma) > 1)
    per_sample = fields * (4.2 if options.tol >= 1e-6 else 8.4) if recipe.solver.couples_channels else 150
    itemsize = output_type(dtype).itemsize
    copies = 2 * (recipe.noise != "gaussian" or recipe.channels == "luma-chroma" or dtype.kind == "c")
    widest = max(part.stop - part.start for part in recipe.parts)
    return int(
        math.prod(shape) * itemsize + pixels * (widest * per_sample + copies * axes.channel_count * itemsize)
    )


def run(image: Any, options: Options, *, always_sigma: bool = False) -> Outcome:
    """`solve` without its warnings, which are in the outcome."""
    job, tracker = prepare(image, options), Tracker(options)
    with tracker.stopping_together():
        plan = make_plan(job.stack, job.axes, job.recipe, options, tracker, always_sigma=always_sigma)
        return execute(job, plan.scaled(options.strength), tracker)


def execute(job: Job, plan: Plan, tracker: Tracker) -> Outcome:
    """Denoise under a plan, which may have been made from a larger image that this one is a piece of."""
    out = np.empty_like(job.image, output_type(job.image.dtype), subok=False)
    target = job.axes.arrange(out)
    frames = list(np.ndindex(job.stack.batch_shape))
    small = job.stack.values.size // len(frames) <= _SMALL_FRAME and len(frames) >= tracker.workers

    def solve_frame(number: int) -> list[Certificate]:
        first = number * len(plan.weights)
        tasks = range(first, first + len(plan.weights)), len(frames) * len(plan.weights)
        with tracker.stopping_together():
            frame, workers = job.stack.frame(frames[number]), 1 if small else tracker.workers
            return _solve_frame(frame, target[frames[number]], plan, job.options, tracker, tasks, workers)

    solved = map_threads(solve_frame, range(len(frames)), tracker.workers if small else 1)
    return describe(out, plan, combine(part for frame in solved for part in frame), job.options)


def _solve_frame(
    frame: Stack,
    target: Array,
    plan: Plan,
    options: Options,
    tracker: Tracker,
    tasks: tuple[range, int],
    workers: int,
) -> list[Certificate]:
    transformed = any(plan.weights) and plan.model.decodes
    encoded = plan.model.encode(frame) if any(plan.weights) else frame
    direct = target.dtype.kind == "f" and not transformed
    x = target if direct else np.empty(frame.values.shape, working_type(frame.values.dtype))
    certificates = []
    for part, task in enumerate(tasks[0]):
        report = tracker.reporter(task, tasks[1])
        report(0, None)
        settings = Settings(options.tol, options.max_iter, workers, options.seed, options.trees, report)
        problem = plan.problem(encoded, part)
        method = plan.recipe.solver if plan.weights[part] else METHODS["admm"]  # which copies, and fills in
        certificate = method.load()(problem, settings, x[plan.recipe.parts[part]])
        tracker.solving(task, tasks[1], certificate.iterations, certificate.gap, finished=True)
        certificates.append(certificate)
    finish_frame(frame, x, target, plan)
    return certificates


def finish_frame(frame: Stack, x: Array, target: Array, plan: Plan) -> None:
    """Decode the solvers' x into `target`, which may be x itself, and put back the pixels outside."""
    if any(plan.weights) and plan.model.decodes:
        plan.model.decode(x, frame.sigma_map)
    if frame.inside is not None:
        for part in (slice(None),) if plan.model.luma_chroma else plan.recipe.parts:
            inside = frame.part(part).inside_all()
            assert inside is not None
            np.copyto(x[part], frame.values[part], where=~inside)
    if target.dtype.kind == "c":
        target.real, target.imag = x[0::2], x[1::2]
    elif x is not target:
        target[...] = x


def describe(image: Any, plan: Plan, certificate: Certificate, options: Options) -> Outcome:
    weights, sigmas = plan.weights, [plan.sigma(part) for part in range(len(plan.weights))]
    result = Result(
        image,
        weights if len(weights) > 1 and options.weight == "auto" else weights[0],
        None
        if plan.model.sigmas is None
        else tuple(s or 0.0 for s in sigmas)
        if len(sigmas) > 1
        else sigmas[0],
        plan.recipe.method,
        None if plan.recipe.penalty == "log" or certificate.gap is None else float(certificate.gap),
        int(certificate.iterations),
        bool(certificate.converged),
    )
    shortfall = None
    if not result.converged:
        reached = "before the image settled" if result.gap is None else f"at a gap of {result.gap:.2g}"
        shortfall = (
            f"Stopped after {result.iterations} iterations {reached}, short of tol={options.tol:g}. "
            "Raise max_iter or tol."
        )
    recipe = plan.recipe
    return Outcome(
        result, recipe.channels, recipe.noise, recipe.penalty, plan.notes, plan.cautions, shortfall
    )
