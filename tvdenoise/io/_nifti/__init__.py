"""NIfTI 1 and 2, as one file or a .hdr and .img pair, and Analyze 7.5. nibabel handles the header."""

from ._reader import inspect, load, load_lazily, sources
from ._writer import bare_axes, companions, outdated, plan, write

__all__ = [
    "bare_axes",
    "companions",
    "inspect",
    "load",
    "load_lazily",
    "outdated",
    "plan",
    "sources",
    "write",
]
