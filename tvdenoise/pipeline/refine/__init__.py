"""A second pass, guided by the TV answer, that gives back fine detail."""

from typing import TYPE_CHECKING

from ...runtime import lazy_exports

if TYPE_CHECKING:
    from ._geometry import Geometry, choose_geometry
    from ._pass import Pass

__getattr__ = lazy_exports(__name__)
