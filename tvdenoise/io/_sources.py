"""What the layers above use of this package, beyond `read` and `write`."""

from ._align import UPRIGHT, read_aligned
from ._atomic import abandon_outputs, atomic_path, sweep_temporaries, witnessed
from ._axes import UNKNOWN, arranged
from ._formats import FORMATS, format_by_content, format_by_extension, split_extension
from ._image_file import SPATIAL, Extras
from ._read import (
    Description,
    choose_source,
    describe,
    find_sources,
    group_folder,
    inspect_source,
    load,
    read_source,
    with_axes,
)
from ._source import Source, is_clutter, natural_order
from ._write import Written, check_writable, is_taken, output_paths

__all__ = [
    "FORMATS",
    "SPATIAL",
    "UNKNOWN",
    "UPRIGHT",
    "Description",
    "Extras",
    "Source",
    "Written",
    "abandon_outputs",
    "arranged",
    "atomic_path",
    "check_writable",
    "choose_source",
    "describe",
    "find_sources",
    "format_by_content",
    "format_by_extension",
    "group_folder",
    "inspect_source",
    "is_clutter",
    "is_taken",
    "load",
    "natural_order",
    "output_paths",
    "read_aligned",
    "read_source",
    "split_extension",
    "sweep_temporaries",
    "with_axes",
    "witnessed",
]
