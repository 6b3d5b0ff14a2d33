"""A JPEG's segments: checking them, and joining bands that were coded apart."""

from collections.abc import Iterator

import imagecodecs

from ..._base import Array
from ...runtime import map_threads, usable_cores
from .._errors import Refusal

_START, _END = b"\xff\xd8", b"\xff\xd9"
_BASELINE, _HUFFMAN_TABLES, _SCAN, _QUANTISATION_TABLES = 0xC0, 0xC4, 0xDA, 0xDB
_RESTART_INTERVAL, _FIRST_RESTART = b"\xff\xdd\0\4", 0xD0
_BLOCK = 8  # pixels a side
_BLOCKS_PER_BAND = 1 << 14
_BLANK = bytes(256)
_FIRST_AC_TABLE, _END_OF_BLOCK = 0x10, 0


def _segments(stream: bytes) -> Iterator[tuple[int, int, int]]:
    """The marker, start and end of each, up to the header of the first scan."""
    start = 2
    while 0 <= (start := stream.find(b"\xff", start)) <= len(stream) - 4:
        marker = stream[start + 1]
        if marker in (0, 0xFF):  # filler
            start += 1
            continue
        end = start + 2 + int.from_bytes(stream[start + 2 : start + 4])
        yield marker, start, end
        if marker == _SCAN:
            return
        start = end


def check_jpeg(stream: bytes, tables: bytes = b"") -> None:
    """JPEG has no checksum, and its decoders guess on where the data stops making sense.

    `tables` is a second stream, in which a TIFF keeps what its strips share.
    """
    found = {marker: end for marker, _, end in _segments(stream)}
    if _SCAN not in found or (end := stream.find(_END, found[_SCAN])) < 0:
        raise Refusal("truncated or damaged: the JPEG data ends early")
    zeros_are_busy = _BASELINE in found and (_zeros_are_busy(stream) or _zeros_are_busy(tables))
    if zeros_are_busy and stream.find(_BLANK, found[_SCAN], end) >= 0:
        raise Refusal("damaged: a stretch of its JPEG data is blank")


def _zeros_are_busy(stream: bytes) -> bool:
    """Whether zero bits give each of a block's 63 frequencies one same value, as no picture does for long."""
    for marker, start, end in _segments(stream):
        start += 4
        while marker == _HUFFMAN_TABLES and start + 17 < min(end, len(stream)):
            symbols = start + 17  # after the table's number and its counts of codes by length
            if stream[start] == _FIRST_AC_TABLE:
                return stream[symbols] != _END_OF_BLOCK
            start = symbols + sum(stream[start + 1 : symbols])
    return False


def _start_of(stream: bytes, wanted: int) -> int:
    return next(start for marker, start, _ in _segments(stream) if marker == wanted)


def metadata_of(stream: bytes) -> bytes:
    return stream[len(_START) : _start_of(stream, _QUANTISATION_TABLES)]


def encoded(colours: Array, quality: int, metadata: bytes) -> Iterator[bytes]:
    """Grey or RGB without subsampling. Bands share the standard tables, so restart marks join them exactly."""
    height, width, channels = colours.shape
    across = -(-width // _BLOCK)
    down = _BLOCKS_PER_BAND // across

    def band(top: int) -> bytes:
        pixels = colours[top : top + down * _BLOCK].copy()  # with the plain strides that libjpeg needs
        subsampling = "444" if channels > 1 else None
        return bytes(imagecodecs.jpeg8_encode(pixels, level=quality, optimize=False, subsampling=subsampling))

    bands = map_threads(band, range(0, height, down * _BLOCK), usable_cores())
    first = bands[0]
    height_at = _start_of(first, _BASELINE) + 5  # after the marker, the length and the precision
    _, scan, data = list(_segments(first))[-1]
    yield _START + metadata + first[_start_of(first, _QUANTISATION_TABLES) : height_at]
    yield height.to_bytes(2) + first[height_at + 2 : scan]
    if len(bands) > 1:
        yield _RESTART_INTERVAL + (across * down).to_bytes(2)
    yield first[scan : -len(_END)]
    for number, stream in enumerate(bands[1:]):
        yield bytes([0xFF, _FIRST_RESTART + number % 8]) + stream[data : -len(_END)]
    yield _END
