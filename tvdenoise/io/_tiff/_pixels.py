"""A TIFF's pixels: all of them, or only the strips and tiles that a slice touches."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tifffile

from ..._base import Array
from .._errors import Refusal
from .._image_file import ImageFile, is_filler
from .._lazy import LazyArray, RawArray, in_native_order
from ._reader import Tiff, opened


def load(image: ImageFile) -> ImageFile:
    details: Tiff = image._metadata
    with opened(image.path) as tiff:
        data = in_native_order(tiff.series[details.index].asarray(maxworkers=1))
    alpha = None
    if details.palette is not None:
        data = details.palette[data.view(np.uint8) if data.dtype == bool else data]
    elif details.has_alpha:
        data = np.moveaxis(data, details.sample_axis or 0, 0)
        data, alpha = np.moveaxis(data[:-1], 0, details.sample_axis or 0), data[-1].copy()
    data = data.reshape(image.data.shape)
    padding = None if image._extras.no_data is None else is_filler(data, image._extras.no_data)
    return replace(image, data=data, _extras=replace(image._extras, alpha=alpha), _padding=padding)


def load_lazily(image: ImageFile) -> ImageFile:
    details: Tiff = image._metadata
    if details.palette is not None or details.has_alpha:
        raise Refusal("a TIFF with a palette or transparency cannot be read in parts")
    shape, dtype = image.data.shape, image.data.dtype
    with opened(image.path) as tiff:
        series: Any = tiff.series[details.index]
        key = series.keyframe
        if series.dataoffset is not None and not series.is_multifile:
            raw: Any = RawArray(
                image.path, shape, dtype, dtype.newbyteorder(tiff.byteorder), series.dataoffset
            )
            return replace(image, data=raw)
        within = next((n for n in range(1, len(shape) + 1) if math.prod(shape[-n:]) == key.size), 0)
        if series.is_multifile or key.imagedepth > 1 or shape[-within:] != key.shape:
            raise Refusal(
                "this TIFF's layout cannot be read in parts; save it as one tiled or uncompressed file"
            )
        offsets = np.array([page.offset for page in series.pages], np.int64).reshape(shape[:-within])
    segments: Any = Segments(image.path, shape, dtype, offsets)
    return replace(image, data=segments)


@dataclass(frozen=True)
class Segments(LazyArray):
    page_offsets: Array  # with the shape of the axes before a page's own

    def read_box(self, box: tuple[slice, ...]) -> Array:
        outer = self.page_offsets.ndim
        result = np.empty([part.stop - part.start for part in box], self.dtype)
        offsets = np.asarray(self.page_offsets[box[:outer]])
        with tifffile.TiffFile(self.path) as tiff:
            for index in np.ndindex(offsets.shape):
                tiff.filehandle.seek(int(offsets[index]))
                _read_page(tifffile.TiffPage(tiff, index=0), box[outer:], result[index])
        return result


def _read_page(page: Any, box: tuple[slice, ...], result: Array) -> None:
    if not page.axes.startswith("S"):
        box, result = (slice(0, 1), *box), result[None]
    if not page.axes.endswith("S"):
        box, result = (*box, slice(0, 1)), result[..., None]
    planes, rows, columns, samples = box
    height, width = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    )
    down, across = math.ceil(page.imagelength / height), math.ceil(page.imagewidth / width)
    file = page.parent.filehandle
    result[...] = page.nodata  # what a sparse file leaves out
    for plane, i, j in itertools.product(
        _touched(planes, 1), _touched(rows, height), _touched(columns, width)
    ):
        index = (plane * down + i) * across + j
        if not page.databytecounts[index]:
            continue
        file.seek(page.dataoffsets[index])
        segment = page.decode(file.read(page.databytecounts[index]), index, jpegtables=page.jpegtables)[0]
        (from_y, to_y), (from_x, to_x) = (
            _overlap(rows, i * height, height),
            _overlap(columns, j * width, width),
        )
        result[plane - planes.start, to_y, to_x] = segment[0, from_y, from_x, samples]


def _touched(wanted: slice, size: int) -> range:
    return range(wanted.start // size, (wanted.stop - 1) // size + 1)


def _overlap(wanted: slice, start: int, size: int) -> tuple[slice, slice]:
    """What a segment and the wanted range share, in the indices of each."""
    low, high = max(wanted.start, start), min(wanted.stop, start + size)
    return slice(low - start, high - start), slice(low - wanted.start, high - wanted.start)
