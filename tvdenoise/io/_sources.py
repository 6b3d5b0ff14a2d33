"""What the layers above use of this package, beyond `read` and `write`."""

from ._align import read_aligned
from ._atomic import atomic_path, sweep_temporaries
from ._formats import FORMATS, format_by_extension, split_extension
from ._read import Description, choose_source, describe, find_sources, group_folder, read_source
from ._source import Source
from ._write import Written, check_writable, output_paths

__all__ = [
    "FORMATS",
    "Description",
    "Source",
    "Written",
    "atomic_path",
    "check_writable",
    "choose_source",
    "describe",
    "find_sources",
    "format_by_extension",
    "group_folder",
    "output_paths",
    "read_aligned",
    "read_source",
    "split_extension",
    "sweep_temporaries",
]
