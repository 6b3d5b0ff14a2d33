"""Series whose frames show one scene, and share what they know."""

from typing import TYPE_CHECKING

from ...runtime import lazy_exports

if TYPE_CHECKING:
    from ._pieces import PIECE_BYTES, Piece, Pool, bytes_per_pixel, pieces_within
    from ._plan import ByBlocks, Mapper, plan_pool
    from ._run import denoise_piece, execute_pool, portable

__getattr__ = lazy_exports(__name__)
