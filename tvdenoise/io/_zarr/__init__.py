"""Zarr arrays and OME-Zarr images, in versions 2 and 3 of Zarr."""

from ._reader import Chunks, inspect, load, load_lazily, sources  # old pickles look for Chunks here
from ._store import Store
from ._writer import begin_store, members, plan_store, write

plan = plan_store
