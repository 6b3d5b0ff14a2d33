"""Decode DICOM pixel data. pydicom does what it can alone, and imagecodecs the rest."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.encaps import generate_frames
from pydicom.pixels import apply_color_lut, convert_color_space, iter_pixels

from ..._base import Array
from .._convert import DType, limits
from .._errors import Refusal
from ._compressed import check_frames, check_used_up
from ._dataset import frame_count
from ._mosaic import Mosaic

PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_BY_PYDICOM = (*uid.UncompressedTransferSyntaxes, uid.RLELossless, uid.JPEGBaseline8Bit)
_CODECS = {
    uid.JPEGExtended12Bit: "jpeg_decode",
    uid.JPEGLossless: "jpeg_decode",
    uid.JPEGLosslessSV1: "jpeg_decode",
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode"),
}
_COLOUR_SPACES = (
    "MONOCHROME1",
    "MONOCHROME2",
    "PALETTE COLOR",
    "RGB",
    "YBR_FULL",
    "YBR_FULL_422",
    "YBR_ICT",
    "YBR_RCT",
)


def check_decodable(dataset: Any) -> None:
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax not in _BY_PYDICOM and syntax not in _CODECS:
        raise Refusal(f"its compression, {syntax.name}, is not supported")
    if dataset.get("PhotometricInterpretation") not in _COLOUR_SPACES:
        raise Refusal(f"its colour space, {dataset.get('PhotometricInterpretation')}, is not supported")


def _is_palette(dataset: Any) -> bool:
    return dataset.PhotometricInterpretation == "PALETTE COLOR"


def _sample_dtype(dataset: Any) -> DType:
    signed = dataset.get("PixelRepresentation")  # floating-point images have none
    kind = "f" if signed is None and dataset.BitsAllocated >= 32 else "i" if signed else "u"
    return np.dtype(f"{kind}{dataset.BitsAllocated // 8}")


def stored_dtype(dataset: Any) -> DType:
    return np.dtype(np.uint8) if _is_palette(dataset) else _sample_dtype(dataset)


def bounds(dataset: Any, dtype: DType) -> tuple[int, int]:
    """The range that BitsStored allows."""
    unused = 0 if _is_palette(dataset) else 8 * dtype.itemsize - int(dataset.BitsStored)
    low, high = limits(dtype)
    return low >> unused, high >> unused


def padding_range(dataset: Any) -> tuple[int, int] | None:
    """The stored values that mark filler outside the image, such as the corners of a CT slice."""
    ends = [dataset.get(keyword) for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    values = [end for end in ends if isinstance(end, int)]
    if dataset.get("PixelRepresentation"):  # signed values are often written as unsigned
        values = [value - 65536 if value > 32767 else value for value in values]
    return (min(values), max(values)) if values else None


def planes(dataset: Any, mosaic: Mosaic | None) -> Iterator[Array]:
    """Each frame's or tile's stored values, with colour as RGB."""
    frames = _decode(dataset)
    return frames if mosaic is None else iter(mosaic.split(next(frames)))


def _decode(dataset: Any) -> Iterator[Array]:
    if not any(keyword in dataset for keyword in PIXEL_KEYWORDS):
        raise Refusal("truncated or damaged: it has no pixel data")
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax.is_encapsulated:
        check_frames(dataset)
    if syntax in _BY_PYDICOM:
        frames = iter_pixels(
            dataset, correct_unused_bits=_starts_at_bit_0(dataset), allow_excess_frames=False
        )
    else:
        frames = _by_imagecodecs(dataset, _CODECS[syntax])
    for frame in frames:
        if frame.dtype.kind != "f":
            frame = _stored_bits(frame, dataset)
        if _is_palette(dataset):
            colours = apply_color_lut(frame, dataset)[..., :3]
            frame = colours >> 8 if colours.itemsize == 2 else colours
        yield frame


def _starts_at_bit_0(dataset: Any) -> bool:
    high, stored = dataset.get("HighBit"), dataset.get("BitsStored")
    return high is None or high < stored or dataset.file_meta.TransferSyntaxUID.is_encapsulated


def _stored_bits(frame: Array, dataset: Any) -> Array:
    """Drop the bits around the stored ones, which may hold anything, and extend the sign."""
    frame = frame.astype(_sample_dtype(dataset), copy=False)
    unused = dataset.BitsAllocated - dataset.BitsStored
    above = unused if _starts_at_bit_0(dataset) else dataset.BitsAllocated - 1 - dataset.HighBit
    return (frame << above) >> unused if unused > 0 else frame


def _by_imagecodecs(dataset: Any, codec: str) -> Iterator[Array]:
    import imagecodecs

    decoder: Callable[..., Array] = getattr(imagecodecs, codec)
    colour = dataset.get("SamplesPerPixel", 1) == 3
    # DICOM's header, not the stream's markers, says whether the three components are RGB.
    options = {"colorspace": "RGB", "outcolorspace": "RGB"} if colour and codec == "jpeg_decode" else {}
    shape = (dataset.Rows, dataset.Columns, *[3] * colour)
    for stream in generate_frames(dataset.PixelData, number_of_frames=frame_count(dataset)):
        frame = decoder(stream, **options)
        if dataset.file_meta.TransferSyntaxUID in (uid.JPEGLossless, uid.JPEGLosslessSV1):
            check_used_up(stream, frame, partial(decoder, **options))
        if colour and frame.shape != shape:
            frame = np.moveaxis(frame, 0, -1)
        if frame.shape != shape:
            raise Refusal(
                f"damaged: a compressed frame has the shape {frame.shape}, and the header says {shape}"
            )
        if dataset.PhotometricInterpretation.startswith("YBR_FULL"):
            frame = convert_color_space(frame, "YBR_FULL", "RGB")
        yield frame
