"""An array that is another one, except within a box."""

import math
from typing import Any

import numpy as np

from .._arrays import Box


class Patched:
    """With this a preview has its source's extent and pyramid, and shows the source where it is not yet solved.

    `box` counts the pixels of `full_shape`, which is larger than `shape` for a coarser level of a pyramid.
    With no `base`, there are zeros around the patch.
    """

    def __init__(self, base: Any, shape: tuple[int, ...], full_shape: tuple[int, ...], dtype: Any) -> None:
        self._base, self._full_shape = base, full_shape
        self.shape, self.ndim, self.size, self.dtype = shape, len(shape), math.prod(shape), np.dtype(dtype)
        self.patch: tuple[Box, Any] | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> Any:
        keys = list(key) if isinstance(key, tuple) else [key]
        at = next((place for place, one in enumerate(keys) if one is Ellipsis), len(keys))
        before, after = keys[:at], keys[at + 1 :]
        keys = before + [slice(None)] * (self.ndim - len(before) - len(after)) + after
        picks = [np.arange(size)[one] for size, one in zip(self.shape, keys, strict=True)]
        shape = [len(pick) for pick in picks if pick.ndim]
        values = (
            np.zeros(shape, self.dtype)
            if self._base is None
            else np.array(self._base[tuple(keys)], self.dtype)
        )
        if (patch := self.patch) is not None:
            picks = [np.atleast_1d(pick) for pick in picks]
            self._paste(values.reshape([len(pick) for pick in picks]), picks, *patch)
        return values

    def _paste(self, values: Any, picks: list[Any], box: Box, patch: Any) -> None:
        targets = []
        for axis, (pick, part) in enumerate(zip(picks, box, strict=True)):
            indices = pick * self._full_shape[axis] // self.shape[axis] - part.start
            (within,) = np.nonzero((indices >= 0) & (indices < part.stop - part.start))
            if not within.size:
                return
            targets.append(slice(within[0], within[-1] + 1))
            if not np.array_equal(indices[within], np.arange(patch.shape[axis])):
                patch = patch.take(indices[within], axis)
        values[tuple(targets)] = np.rint(patch).clip(0, 255) if self.dtype == np.uint8 else patch
