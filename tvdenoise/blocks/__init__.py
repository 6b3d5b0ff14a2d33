"""Arrays larger than memory, solved block by block as Dask tasks."""

from typing import TYPE_CHECKING

from ..runtime import lazy_exports

if TYPE_CHECKING:
    from ._arrays import run_chunked
    from ._cluster import ClusterError, connected
    from ._extra import is_chunked, require_extra
    from ._layout import find_budget, fits
    from ._run import BlockJob, prepare_blocks, run_blocks
    from ._scheduler import Scheduler

__getattr__ = lazy_exports(__name__)
