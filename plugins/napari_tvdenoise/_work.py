"""What the worker threads do. It loads numba, so only they import it, and it touches neither Qt nor layers."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvdenoise import Result
from tvdenoise.io import ImageFile, choose_source, find_sources, read_source
from tvdenoise.jobs import MAPS, Choices, interpret, layout
from tvdenoise.options import DEFAULTS, Options
from tvdenoise.pipeline import (
    Plan,
    Tracker,
    execute,
    find_axes,
    make_plan,
    make_recipe,
    memory_needed,
    output_type,
    prepare,
    run,
)
from tvdenoise.runtime import available_memory, format_bytes

from ._subject import Subject, sliceable
from ._task import TooLarge

Array = NDArray[Any]
Box = tuple[slice, ...]
Report = Callable[[Any], None]
_MOST_PLANNED = 40_000_000  # values of a lazy layer that are read to choose a preview's weight
_HALO = 6  # pixels around a preview, at the automatic weight


@dataclass(frozen=True, eq=False)
class Finished:
    data: Any  # for a layer: an array, or a list of them
    result: Result
    options: Options
    seconds: float
    residual: Any = None
    residual_limit: float = 1.0

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords for `tvdenoise.denoise` that give the same."""
        given = {name: getattr(self.options, name) for name in DEFAULTS if name != "callback"}
        return {name: value for name, value in given.items() if value is not DEFAULTS[name]}


def denoise(subject: Subject, residual: bool, report: Report) -> Finished:
    start = time.perf_counter()
    needed, free = _bytes_needed(subject, residual), available_memory()
    if needed > free:
        raise TooLarge(f"needs about {format_bytes(needed)} of memory, and {format_bytes(free)} is free")
    array, options, notes = interpret(*_read(subject, report))
    result = run(array, replace(options, callback=report), always_sigma=True)
    result, image = replace(result, _notes=(*notes, *result._notes)), result.image
    shown = subject.for_display(subject.turn.to_layer(image))
    finished = Finished(shown, result, options, time.perf_counter() - start)
    if not residual:
        return finished
    with np.errstate(invalid="ignore"):
        removed = array - image
    some = np.abs(removed.flat[:: removed.size // 100_000 | 1])
    limit = float(np.percentile(some[np.isfinite(some)], 99.5)) if np.isfinite(some).any() else 0.0
    return replace(finished, residual=subject.turn.to_layer(removed), residual_limit=limit or 1.0)


def _bytes_needed(subject: Subject, residual: bool) -> int:
    data = subject.image.data
    shape, dtype = tuple(data.shape), np.dtype(data.dtype)
    per_value = dtype.itemsize * (not isinstance(data, np.ndarray))
    per_value += output_type(dtype).itemsize * (residual + (subject.alpha is not None))
    options, _ = layout(subject.image, subject.choices)
    return math.prod(shape) * per_value + memory_needed(make_recipe(shape, dtype, options), options)


def _cut(array: Any, box: Box) -> Any:
    return array[
        tuple(part if size > 1 else slice(None) for part, size in zip(box, array.shape, strict=True))
    ]


def _maps(options: Any, box: Box) -> dict[str, Any]:
    """Copies, since the user may go on painting."""
    given = {name: options.get(name) for name in MAPS}
    return {
        name: np.array(_cut(one, box)) for name, one in given.items() if getattr(one, "ndim", 0) == len(box)
    }


def _read(subject: Subject, report: Report, box: Box = ()) -> tuple[ImageFile, Choices]:
    image = subject.image
    box = box or tuple(slice(0, size) for size in image.data.shape)
    padding = None if image._padding is None else _cut(image._padding, box)
    data = _in_memory(sliceable(image.data)[box], report)
    return replace(image, data=data, _padding=padding), subject.choices.changed(
        **_maps(subject.choices.options, box)
    )


def _in_memory(array: Any, report: Report) -> Array:
    if not hasattr(array, "compute"):
        return np.asarray(array)
    # Dask's hook before each task is where a cancelled read stops.
    return np.asarray(array.compute(callbacks=[(None, None, lambda *_: report(None), None, None)]))


class Previewer:
    """Denoises pieces of one subject, under the σ and weight of the whole."""

    def __init__(self, subject: Subject, report: Report) -> None:
        self._subject, data = subject, subject.image.data
        self._axes = find_axes(tuple(data.shape), layout(subject.image, subject.choices)[0])
        is_whole = isinstance(data, np.ndarray) or math.prod(data.shape) <= _MOST_PLANNED
        self.is_sampled = not is_whole or _bytes_needed(subject, False) > available_memory()
        array, options, _ = interpret(*_read(subject, report, self._middle() if self.is_sampled else ()))
        self._whole = None if self.is_sampled else (array, options)
        recipe, stack = prepare(array, options)
        tracker = Tracker(replace(options, callback=report))
        self._plan: Plan = make_plan(stack, recipe, options, tracker, always_sigma=True)

    def _middle(self) -> Box:
        sizes = list(self._axes.shape)
        while math.prod(sizes) > _MOST_PLANNED // 8:
            shrinkable = [axis for axis in self._axes.batch if sizes[axis] > 1] or self._axes.spatial
            sizes[max(shrinkable, key=sizes.__getitem__)] //= 2
        return tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(self._axes.shape, sizes, strict=True))

    def denoise(self, shown: Box, strength: float, report: Report) -> Finished:
        """`shown` and the result are in the layer's order."""
        start, plan, turn = time.perf_counter(), self._plan.scaled(strength), self._subject.turn
        wanted = self._in_file(shown)
        slab = self._with_halo(wanted, plan)
        array, options = self._piece(slab, report)
        options = replace(options, callback=report)
        result = execute(
            array,
            prepare(array, options)[1],
            plan,
            options,
            Tracker(options),
            tuple(span.start for span in slab),
        )
        inner = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(wanted, slab, strict=True))
        data = self._subject.for_display(turn.to_layer(result.image[inner]), shown)
        return Finished(data, result, options, time.perf_counter() - start)

    def _piece(self, box: Box, report: Report) -> tuple[Array, Options]:
        if self._whole is not None:
            array, options = self._whole
            return array[box], replace(options, **_maps(vars(options), box))
        image, choices = _read(self._subject, report, box)
        if "mask" in choices.options and not choices.options["mask"].any():  # no fault, in a piece
            return image.data, layout(image, choices)[0]
        return interpret(image, choices)[:2]

    def _in_file(self, shown: Box) -> Box:
        turn, box = self._subject.turn, list(shown)
        for axis in turn.flipped:
            size = self._axes.shape[turn.order[axis]]
            box[axis] = slice(size - box[axis].stop, size - box[axis].start)
        return tuple(turn.in_file_order(box))

    def _with_halo(self, box: Box, plan: Plan) -> Box:
        """Smoothing reaches further as the weight grows against the noise."""
        ratios = [weight / (plan.sigma(part) or math.inf) for part, weight in enumerate(plan.weights)]
        halo = min(round(_HALO * max(1.0, 2 * max(ratios))), 4 * _HALO)
        grown = list(box)
        for axis in range(len(box)):
            if axis == self._axes.channel:
                grown[axis] = slice(0, self._axes.shape[axis])
            elif axis in self._axes.spatial:
                grown[axis] = slice(
                    max(box[axis].start - halo, 0), min(box[axis].stop + halo, self._axes.shape[axis])
                )
        return tuple(grown)


def denoise_by_blocks(subject: Subject, path: Path, report: Report) -> Finished:
    """Into a Zarr store, which the result reads lazily."""
    from tvdenoise.jobs.large import denoise_to_store

    start, image = time.perf_counter(), subject.image
    if isinstance(image.data, np.ndarray):
        options = interpret(*_read(subject, report)).options
    else:
        options = layout(image, subject.choices)[0]
    dtype = output_type(np.dtype(image.data.dtype))
    result, written = denoise_to_store(
        image.data, replace(options, callback=report), path, like=image, dtype=dtype
    )
    levels = [subject.turn.to_layer(level) for level in _levels(path, image.axes)]
    data = subject.for_display(levels[0]) if len(levels) == 1 or subject.alpha is not None else levels
    result = replace(result, _notes=(*result._notes, *written.notes))
    return Finished(data, result, options, time.perf_counter() - start)


def _levels(path: Path, axes: str) -> list[Any]:
    """The store's pyramid, with its axes in the order `axes`."""
    import dask.array
    import zarr

    source = choose_source(find_sources(path), None)
    store = zarr.open(str(path / (source.series or "")), mode="r")
    if isinstance(store, zarr.Array):
        return [dask.array.from_zarr(store)]
    attributes: Any = store.attrs.asdict()
    stored = read_source(source, lazy=True).axes
    order = [stored.index(letter) for letter in axes] if set(stored) == set(axes) else list(range(len(axes)))
    datasets = attributes.get("ome", attributes)["multiscales"][0]["datasets"]
    return [dask.array.from_zarr(store[level["path"]]).transpose(order) for level in datasets]
