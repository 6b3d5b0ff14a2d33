"""How a series is cut: into groups of frames that are pooled together, and into pieces that fit in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ...noise import Stack
from ...runtime import format_bytes
from .._arguments import Axes, output_type
from .._recipe import Recipe
from ._grain import Shape
from ._together import Pooling

Box = tuple[slice, ...]
Reader = Callable[[Box], Stack]
"""Gives a box of (*batch, *spatial), with all its channels."""

PIECE_BYTES = 2_500_000_000  # the most that a run in memory works on at once
_COPIES = 14  # of a piece's values, at the peak
_LONGEST_GROUP = 128  # frames; the cost per frame grows with it, and the gain hardly does
_SHORTEST_GROUP = 16
_PIXELS_PER_FRAME = 4  # that a group needs for each of its frames, for its components to mean anything
_HALO = 2  # tiles


class Piece(NamedTuple):
    """Some of the pixels of one group of frames."""

    group: int
    frames: slice
    entry: tuple[int, ...]  # along the other batch axes
    core: Box  # the pixels that it answers for
    box: Box  # those with their surroundings

    def span(self, axes: Axes, box: Box) -> Box:
        """As a box of (*batch, *spatial)."""
        entry = iter(self.entry)
        batch = (
            self.frames if axis == axes.pool else slice(at := next(entry), at + 1) for axis in axes.batch
        )
        return (*batch, *box)

    def series_in(self, arranged: Array, axes: Axes) -> Array:
        """The core, as (frames, channels, *shape), in the whole image arranged as (*batch, channels, *spatial)."""
        batch = self.span(axes, ())
        key = (
            span if axis == axes.pool else span.start for axis, span in zip(axes.batch, batch, strict=True)
        )
        return arranged[*key, :, *self.core]

    def read(self, reader: Reader, axes: Axes) -> Stack:
        """As (frames, channels, *shape)."""
        key = tuple(slice(None) if axis == axes.pool else 0 for axis in axes.batch)
        return reader(self.span(axes, self.box)).map(lambda array: array[key])

    @property
    def origin(self) -> tuple[int, ...]:
        return tuple(span.start for span in self.box)


@dataclass(frozen=True, eq=False)
class Pool:
    """What a plan holds for pooling."""

    groups: tuple[slice, ...]
    poolings: tuple[
        tuple[Pooling | None, ...], ...
    ]  # per group and part; None where there is nothing to pool
    automatic: tuple[float, ...]  # per part: the weight that stands for a strength of 1
    tile: Shape

    @property
    def corrects_noise(self) -> bool:
        return any(one is not None and one.corrects_noise for group in self.poolings for one in group)

    def level(self, part: int) -> float:
        """The typical σ found, over the noise model's."""
        found = [one for group in self.poolings if (one := group[part]) is not None]
        return float(
            np.median([np.median(one.components.levels) * (one.map_level or 1) for one in found] or 1)
        )


def frame_shape(axes: Axes) -> Shape:
    return tuple(axes.shape[axis] for axis in axes.spatial)


def groups_of(axes: Axes) -> tuple[slice, ...]:
    """Runs of frames, as equal as can be."""
    assert axes.pool is not None
    frames = axes.shape[axes.pool]
    pixels = math.prod(axes.shape) // (frames * axes.channel_count)
    count = -(-frames // min(max(pixels // _PIXELS_PER_FRAME, _SHORTEST_GROUP), _LONGEST_GROUP))
    return tuple(slice(*pair) for pair in pairwise(frames * cut // count for cut in range(count + 1)))


def bytes_per_pixel(recipe: Recipe) -> int:
    """Of a piece, with all its frames and channels."""
    frames = max(group.stop - group.start for group in groups_of(recipe.axes))
    return _COPIES * frames * recipe.axes.channel_count * output_type(recipe.dtype).itemsize


def pieces_within(recipe: Recipe, pool: Pool, room: int, axes: Axes | None = None) -> list[Piece]:
    """Pieces with margins, of which each takes at most `room` bytes. `axes` are those of a part of the image."""
    pieces = cut(axes or recipe.axes, pool.groups, pool.tile, room // bytes_per_pixel(recipe), halo=True)
    needed = bytes_per_pixel(recipe) * max(
        math.prod(span.stop - span.start for span in one.box) for one in pieces
    )
    if needed > room:
        raise ValueError(
            f"even the smallest block of all these frames and channels takes {format_bytes(needed)} to pool, "
            f"and there is room for {format_bytes(room)}; allow more memory, or pool fewer channels at a time"
        )
    return pieces


def cut(axes: Axes, groups: tuple[slice, ...], step: Shape, pixels: int, *, halo: bool) -> list[Piece]:
    """The fewest pieces of at most `pixels`, or else the smallest. They start at multiples of `step`."""
    shape = frame_shape(axes)
    cells = [-(-size // side) for size, side in zip(shape, step, strict=True)]
    reach = 0
    if halo:  # a narrower one, if it would otherwise be most of the piece
        reach = _HALO if pixels >= math.prod(4 * _HALO * side for side in step if side > 1) else 1
    counts = [1] * len(shape)

    def side(axis: int) -> int:
        return min(
            (-(-cells[axis] // counts[axis]) + reach * min(counts[axis] - 1, 2)) * step[axis], shape[axis]
        )

    while math.prod(map(side, range(len(shape)))) > pixels:
        divisible = [axis for axis, count in enumerate(counts) if cells[axis] >= max(reach, 1) * (count + 1)]
        if not divisible:
            break
        counts[max(divisible, key=lambda axis: cells[axis] / counts[axis])] += 1
    spans = [
        [_spans(a, b, reach, unit, size) for a, b in pairwise(n * at // count for at in range(count + 1))]
        for n, count, unit, size in zip(cells, counts, step, shape, strict=True)
    ]
    entries = [axes.shape[axis] for axis in axes.batch if axis != axes.pool]
    return [
        Piece(number, frames, entry, *zip(*boxes, strict=True))
        for number, frames in enumerate(groups)
        for entry in np.ndindex(*entries)
        for boxes in product(*spans)
    ]


def _spans(first: int, last: int, reach: int, unit: int, size: int) -> tuple[slice, slice]:
    core = slice(first * unit, min(last * unit, size))
    return core, slice(max(first - reach, 0) * unit, min((last + reach) * unit, size))


def reader_of(stack: Stack) -> Reader:
    return lambda box: stack.map(lambda array: array[*box[: -stack.ndim], :, *box[-stack.ndim :]])
