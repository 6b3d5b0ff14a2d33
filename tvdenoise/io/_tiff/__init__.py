"""TIFF and BigTIFF: plain, ImageJ's hyperstacks and OME, through tifffile."""

from ._pixels import load, load_lazily
from ._reader import inspect, sources
from ._writer import bare_axes, plan, write

__all__ = ["bare_axes", "inspect", "load", "load_lazily", "plan", "sources", "write"]
