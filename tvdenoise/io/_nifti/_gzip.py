"""Write a gzip stream on all cores.

ISA-L does the work: it deflates many times faster than zlib, and unlike the codecs of imagecodecs it can end a
piece without ending the stream. Pieces are cut at fixed places, so the bytes do not depend on the number of cores.
"""

import struct
from collections.abc import Iterable, Iterator

from isal import isal_zlib

from ...runtime import map_threads, usable_cores

_PIECE = 1 << 20  # bytes
_PIECES_PER_CORE = 4  # at a time
_LEVEL = 1
_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\x04\xff"  # no name, no time, the fastest method, an unknown system
_LAST_BLOCK = b"\x03\0"  # an empty one


def gzipped(parts: Iterable[bytes]) -> Iterator[bytes]:
    """The content of a gzip file of one member."""
    yield _HEADER
    cores, checksum, size = usable_cores(), 0, 0
    for content in _recut(parts, cores * _PIECES_PER_CORE * _PIECE):
        checksum, size = isal_zlib.crc32(content, checksum), size + len(content)
        pieces = [content[start : start + _PIECE] for start in range(0, len(content), _PIECE)]
        yield from map_threads(_deflated, pieces, cores)
    yield _LAST_BLOCK + struct.pack("<LL", checksum, size % 2**32)


def _recut(parts: Iterable[bytes], least: int) -> Iterator[memoryview]:
    """The same bytes in runs of whole pieces, but for the last."""
    waiting, size = [], 0
    for part in parts:
        waiting.append(part)
        size += len(part)
        if size >= least:
            content, whole = b"".join(waiting), size - size % _PIECE
            waiting, size = [content[whole:]], size - whole
            yield memoryview(content)[:whole]
    yield memoryview(b"".join(waiting))


def _deflated(piece: memoryview) -> bytes:
    compressor = isal_zlib.compressobj(_LEVEL, isal_zlib.DEFLATED, -isal_zlib.MAX_WBITS)
    return compressor.compress(piece) + compressor.flush(isal_zlib.Z_SYNC_FLUSH)
