"""Storing photon counts as whole numbers without losing light."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array
from .._result import Result
from ..io import ImageFile, check_writable
from ._errors import Misuse

_NOTICEABLE = 0.01  # of the total
_FEW_STEPS = 1.5  # σ below which the whole picture lies between two integers
_SAMPLES = 1_000_000
_MOST_READ = 16 * _SAMPLES


def rounds_counts(image: ImageFile, result: Result, dtype: str | None) -> bool:
    is_whole = dtype is None and _is_whole(image)
    return is_whole and result.settings["noise"] == "poisson" and bool(np.any(result.weight))


def keeping_light(
    path: Path, image: ImageFile, denoised: Any, sigma: object
) -> tuple[Any, str | None, tuple[str, ...]]:
    """For denoised counts: the values to write like `image`, the type to store if not its own, and any note."""
    if not _is_whole(image):
        return denoised, None, ()
    sample = denoised if isinstance(denoised, np.ndarray) else _middle(denoised)
    dtype, notes = _type_for_faint_counts(path, image, sample, sigma)
    if dtype:
        return denoised, dtype, notes
    shift = _rounding_shift(sample)
    return denoised + shift if hasattr(denoised, "__add__") else _Shifted(denoised, shift), None, ()


@dataclass(frozen=True)
class _Shifted:
    """An array that is read in parts, plus a number."""

    array: Any
    shift: float

    def __getattr__(self, name: str) -> Any:
        if name not in ("shape", "dtype", "ndim", "chunks"):
            raise AttributeError(name)
        return getattr(self.array, name)

    def __getitem__(self, key: Any) -> Array:
        return self.array[key] + self.shift


def _is_whole(image: ImageFile) -> bool:
    return image.stored_dtype.kind in "iu" and image.data.dtype.kind in "iu"


def _middle(lazy: Any) -> Array:
    """As much of it as is quickly read."""
    sides = list(lazy.shape)
    while math.prod(sides) > _MOST_READ:
        sides[sides.index(max(sides))] //= 2
    return np.asarray(
        lazy[tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(lazy.shape, sides, strict=True))]
    )


def _type_for_faint_counts(
    path: Path, image: ImageFile, sample: Array, sigma: object
) -> tuple[str | None, tuple[str, ...]]:
    """float32 where rounding would lose the picture, with a note; else None. `sample` is of the denoised values."""
    values = _some(sample)
    total = float(np.sum(values))
    change = float(np.sum(np.rint(values) - values)) / total if total else 0.0
    if abs(change) < _NOTICEABLE or np.max(sigma) >= _FEW_STEPS:  # type: ignore[call-overload]
        return None, ()
    harm = f"the counts are so low that rounding would {'lose' if change < 0 else 'add'} {abs(change):.0%} of the light"
    try:
        check_writable(path, image, "float32")
    except ValueError:
        raise Misuse(
            f"{path}: {harm}, and this format holds no fractions; "
            f"write a .tif, or give --dtype {image.stored_dtype.name} to round all the same"
        ) from None
    return "float32", (f"{harm}, so they are stored as float32; see --dtype",)


def _rounding_shift(sample: Array) -> float:
    """What to add before rounding so that the total stays: a flat background would round one way throughout."""
    values = _some(sample)
    fractions = values - np.floor(values)
    fractions = fractions[fractions > 0]
    if not fractions.size:
        return 0.0
    return float(np.clip(0.5 - np.quantile(fractions, 1 - fractions.mean()), -0.49, 0.49))


def _some(sample: Array) -> Array:
    return np.asarray(sample).ravel("K")[:: sample.size // _SAMPLES | 1].astype(np.float64)
