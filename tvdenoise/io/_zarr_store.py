"""Pickles of an `ImageFile` from the first release look for `Store` here."""

from ._zarr import Store

__all__ = ["Store"]
