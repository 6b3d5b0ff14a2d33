"""The denoised image, decoded from the scratch files as it is read."""

from dataclasses import dataclass

import numpy as np

from .._base import Array
from ..grid import working_type
from ..io import LazyArray
from ..noise import per_channel
from ..pipeline import finish_frame
from ._tiles import Box, extent, indices, overlap, within
from ._work import Work


@dataclass(frozen=True, eq=False)
class Denoised(LazyArray):
    work: Work
    rounds: int  # zero if there was no weight
    levels: Array  # per frame and channel: the value of a flat answer, else NaN

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The blocks."""
        axes, layout = self.work.volume.axes, self.work.layout
        sizes = {
            axis: tuple(np.diff(edges[:: 2 if halo else 1]).tolist())
            for axis, edges, halo in zip(
                (*axes.batch, *axes.spatial), layout.cells.edges, layout.halo, strict=True
            )
        }
        return tuple(sizes.get(axis, (size,)) for axis, size in enumerate(self.shape))

    def read_box(self, box: Box) -> Array:
        axes, cells = self.work.volume.axes, self.work.layout.cells
        wanted = tuple(box[axis] for axis in (*axes.batch, *axes.spatial))
        out = np.empty(extent(self.work.volume.index(wanted)), self.dtype)
        target, batch = axes.arrange(out), len(axes.batch)
        for index in indices(cells.touching(wanted)):
            piece = overlap(cells.tile(index), wanted)
            place = within(piece, wanted)
            self._decode(
                piece, target[(*(span.start for span in place[:batch]), slice(None), *place[batch:])]
            )
        return out[tuple(span if axis == axes.channel else slice(None) for axis, span in enumerate(box))]

    def _decode(self, box: Box, target: Array) -> None:
        work, frame = self.work, self.work.volume.frame(box)
        if not self.rounds:
            finish_frame(frame, frame.values.astype(working_type(frame.values.dtype)), target, work.plan)
            return
        dtype = np.float64 if work.units.wide else working_type(frame.values.dtype)
        x = work.read(work.x, box, self.rounds, dtype)
        levels = self.levels[tuple(span.start for span in box[: -frame.ndim])]
        for channel, level in zip(x, levels, strict=True):
            if not np.isnan(level):
                channel[...] = level
        x *= work.units.unit
        x += per_channel(np.array(work.units.centre, dtype), frame.ndim)
        finish_frame(frame, x.astype(working_type(frame.values.dtype), copy=False), target, work.plan)
