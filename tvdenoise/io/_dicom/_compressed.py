"""What compressed frames tell of themselves. None has a checksum, and the decoders forgive much."""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.encaps import generate_frames

from ..._base import Array
from .._errors import Refusal
from ._dataset import frame_count

_END = b"\xff\xd9"  # of a JPEG, JPEG-LS or JPEG 2000 stream
_START_OF_SCAN = b"\xff\xda"
_PADDING = 16  # bytes that an encoder may leave unused at a stream's end
_RLE_HEADER = struct.Struct("<16L")
_LOSSY_METHODS = {
    uid.JPEGBaseline8Bit: "ISO_10918_1",
    uid.JPEGExtended12Bit: "ISO_10918_1",
    uid.JPEGLSNearLossless: "ISO_14495_1",
    uid.JPEG2000: "ISO_15444_1",
    uid.HTJ2K: "ISO_15444_15",
}


def check_frames(dataset: Any) -> None:
    count, found = frame_count(dataset), 0
    for stream in generate_frames(dataset.PixelData, number_of_frames=count):
        found += 1
        if dataset.file_meta.TransferSyntaxUID == uid.RLELossless:
            _check_runs(stream, dataset.Rows * dataset.Columns)
        elif _END not in stream.rstrip(b"\0")[-_PADDING:]:
            raise Refusal(f"truncated or damaged: its compressed frame {found} has no end")
    if found < count:
        raise Refusal(f"truncated or damaged: it has {found} of its {count} frames")


def _check_runs(stream: bytes, pixels: int) -> None:
    """Each segment must unpack to a byte for every pixel. pydicom drops what is too much."""
    import imagecodecs

    count, *starts = _RLE_HEADER.unpack_from(stream)
    for start, stop in zip(starts[:count], [*starts[1:count], len(stream)], strict=False):
        segment = stream[start:stop]
        for length in (len(segment), len(segment) - 1):  # it may end with a byte of padding
            try:
                if 0 <= len(imagecodecs.packbits_decode(segment[:length])) - pixels <= 1:
                    break
            except imagecodecs.PackbitsError:
                continue
        else:
            raise Refusal("damaged: a compressed frame does not unpack to the size of the image")


def check_used_up(stream: bytes, frame: Array, decode: Callable[[bytes], Array]) -> None:
    """Damage puts a lossless JPEG's decoder out of step. If it then finishes early, the last bytes do not count."""
    stop = stream.rindex(_END) - _PADDING
    if stop - stream.rfind(_START_OF_SCAN) < 4 * _PADDING:
        return
    filler = b"\x55" if stream[stop - 1] != 0x55 else b"\x2a"
    try:
        altered = decode(stream[: stop - _PADDING].rstrip(b"\xff") + filler * 2 * _PADDING + _END)
    except RuntimeError:
        return
    if np.array_equal(altered, frame):
        raise Refusal("damaged: a compressed frame holds more data than its pixels")


def lossy_method(dataset: Any) -> str | None:
    """DICOM's name for the compression, if it lost anything. Some syntaxes allow either."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in (uid.JPEG2000, uid.HTJ2K) and _has_exact_wavelet(dataset.PixelData):
        return None
    return _LOSSY_METHODS.get(syntax)


def _has_exact_wavelet(content: bytes) -> bool:
    coding_style = content.find(b"\xff\x52", content.find(b"\xff\x4f\xff\x51"))
    return content[coding_style + 13 : coding_style + 14] == b"\x01"
