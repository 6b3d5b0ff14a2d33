"""Hallac, Leskovec and Boyd's network lasso: its ADMM, its regularisation path, and inference on new nodes."""

from typing import TYPE_CHECKING

from ...runtime import lazy_exports

if TYPE_CHECKING:
    from ._admm import network_lasso
    from ._path import path
    from ._predict import predict
    from ._selection import Selection, select

__getattr__ = lazy_exports(__name__)
