"""Read images with their geometry and metadata, and write them back."""

from ._image_file import ImageFile
from ._read import read
from ._write import write

__all__ = ["ImageFile", "read", "write"]
