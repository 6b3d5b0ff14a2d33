"""A PNG's own metadata. It is here because pickles of an `ImageFile` name this module."""

from dataclasses import dataclass

Chunk = tuple[bytes, bytes]


@dataclass(frozen=True)
class _Png:
    depth: int
    colour_type: int
    chunks: tuple[Chunk, ...]  # all but the pixels
