"""The name, colour and contrast with which a layer opens."""

from typing import Any

import numpy as np

from tvdenoise.io import ImageFile
from tvdenoise.jobs.pictures import soft_tissue_window

from .._arrays import some_of

COLOURS = {
    "red": "#FF0000",
    "green": "#00FF00",
    "blue": "#0000FF",
    "gray": "#FFFFFF",
    "cyan": "#00FFFF",
    "magenta": "#FF00FF",
    "yellow": "#FFFF00",
}
_FOR_TWO = ("green", "magenta")
_MOST_SCANNED = 20_000_000  # values of a lazy layer that are read for their range


def channel_name(image: ImageFile, channel: int) -> str:
    names = image._extras.channel_names
    return names[channel] if channel < len(names) and names[channel] else f"channel {channel}"


def channel_colormap(image: ImageFile, channel: int) -> str:
    colours = image._extras.channel_colours
    if channel < len(colours):
        named = {code: name for name, code in COLOURS.items()}
        return named.get(colours[channel].upper(), colours[channel].lower())
    usual = {1: ("gray",), 2: _FOR_TWO}.get(image._sizes()["C"], tuple(COLOURS))
    return usual[channel % len(usual)]


def contrast_limits(image: ImageFile, array: Any) -> tuple[float, float] | None:
    """napari would judge a large volume by a few slices, and show a CT's organs in one grey."""
    while not isinstance(array, np.ndarray) and array.size > _MOST_SCANNED:
        array = _middle(array)
    values = np.asarray(array)
    if window := soft_tissue_window(image, some_of(values)):
        return window
    low, high = (float(extreme.reduce(values, axis=None)) for extreme in (np.fmin, np.fmax))
    return (low, high) if -np.inf < low < high < np.inf else None


def _middle(array: Any) -> Any:
    if array.ndim > 2:
        return array[array.shape[0] // 2]
    return array[tuple(slice(size // 4, size - size // 4) for size in array.shape)]
