"""The file behind a layer, and the turn between its array and the layer's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvdenoise.io import ImageFile

ORIGIN = "tvdenoise_file"  # keys in a layer's metadata
RESIDUAL = "tvdenoise_residual"


@dataclass(frozen=True)
class Turn:
    """Files store X first or last, and rows up or down. napari shows the last two axes, rows downwards."""

    order: tuple[int, ...]  # for each axis of the layer, the file's
    flipped: tuple[int, ...] = ()  # axes of the layer

    def to_layer(self, array: Any) -> Any:
        return array if self._is_idle else self._flip(array.transpose(self.order))

    def to_file(self, array: Any) -> Any:
        return array if self._is_idle else self._flip(array).transpose(np.argsort(self.order).tolist())

    def in_file_order(self, per_axis: Any) -> list[Any]:
        return [per_axis[axis] for axis in np.argsort(self.order)]

    @property
    def _is_idle(self) -> bool:
        return not self.flipped and list(self.order) == sorted(self.order)

    def _flip(self, array: Any) -> Any:
        return array[tuple(slice(None, None, -1 if a in self.flipped else 1) for a in range(array.ndim))]


@dataclass(frozen=True, eq=False, repr=False)
class Origin:
    image: ImageFile
    turn: Turn
    path: Path  # with `series`, what names it on a command line
    series: str | None = None

    @property
    def letters(self) -> str:
        """In the layer's order."""
        return "".join(self.image.axes[axis] for axis in self.turn.order)

    def __repr__(self) -> str:
        return f"<{self.image.format} header of {self.path}>"

    def __deepcopy__(self, _: object) -> "Origin":
        return self  # it never changes, and holds all the pixels


def upright(image: ImageFile) -> Turn:
    """Other axes first, then Z, Y and X; and anterior or superior at the top."""
    last = "ZYXC" if image.rgb else "ZYX"
    order = sorted(range(len(image.axes)), key=lambda axis: last.find(image.axes[axis]))
    rows = None if image._affine is None or "Y" not in image.axes else image._affine[:3, 1]
    runs_up = rows is not None and np.abs(rows).argmax() > 0 and rows[np.abs(rows).argmax()] > 0
    return Turn(tuple(order), (order.index(image.axes.index("Y")),) if runs_up else ())


def origin_of(metadata: dict[str, Any], shape: tuple[int, ...]) -> Origin | None:
    """None also for a crop or a projection, which inherit metadata that no longer describes them."""
    origin = metadata.get(ORIGIN)
    fits = (
        isinstance(origin, Origin) and tuple(origin.image.data.shape[a] for a in origin.turn.order) == shape
    )
    return origin if fits else None
