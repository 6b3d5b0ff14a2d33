"""From an array to a result: arguments, then a recipe, then a plan, then the run."""

from typing import TYPE_CHECKING

from ..runtime import lazy_exports

if TYPE_CHECKING:
    from ._arguments import Axes, aligned_shape, as_image, find_axes, is_map, output_type, stack_of
    from ._memory import memory_needed
    from ._plan import Plan, check_magnitudes, make_plan
    from ._progress import Tracker
    from ._recipe import Recipe, fastest_method, make_recipe
    from ._run import execute, finish_frame, make_result, prepare, run

__getattr__ = lazy_exports(__name__)
