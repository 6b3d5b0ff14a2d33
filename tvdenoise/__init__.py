"""Total-variation denoising of images and volumes, with a certificate of accuracy."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import graph
    from ._api import denoise, estimate_sigma, solve
    from ._base import ConvergenceWarning
    from ._result import Result
    from .io import ImageFile, read, write

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "ImageFile",
    "Result",
    "denoise",
    "estimate_sigma",
    "graph",
    "read",
    "solve",
    "write",
]

# Names load on first use, so that `tvdenoise --help` pays for neither numpy nor numba.
_HOMES = {
    "ConvergenceWarning": "._base",
    "ImageFile": ".io",
    "Result": "._result",
    "denoise": "._api",
    "estimate_sigma": "._api",
    "read": ".io",
    "solve": "._api",
    "write": ".io",
}


def __getattr__(name: str) -> object:
    if name == "graph":
        return _import_module(".graph", __name__)
    if name in _HOMES:
        return getattr(_import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
