"""Spare the command what its libraries import for features that it never uses."""

import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path


def load_quickly(input: Path) -> None:
    """Call this before any thread starts that might import the hidden modules."""
    # numba loads all of scipy.linalg to learn whether np.correlate can use BLAS.
    _import_without("numba.np.arraymath", "scipy.linalg.cython_blas")
    if input.name.lower().endswith((".nii", ".nii.gz")):
        _import_without("nibabel", "pydicom")  # it would only parse a header extension that we copy as bytes


def _import_without(module: str, hidden: str) -> None:
    if hidden in sys.modules:
        return
    sys.modules[hidden] = None  # type: ignore[assignment]
    try:
        with suppress(ImportError):  # a later release may need it, and is then imported as usual
            import_module(module)
    finally:
        del sys.modules[hidden]
