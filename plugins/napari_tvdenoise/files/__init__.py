"""From files to layers, and back."""

from ._reader import get_reader, open_in
from ._writer import write_layers
