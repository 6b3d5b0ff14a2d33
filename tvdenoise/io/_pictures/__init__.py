"""Formats that hold one picture: PNG, JPEG, BMP and WebP. Each has a module, which is loaded on first use."""

from ._jpeg_stream import check_jpeg
from ._picture import bare_axes, dots_per_inch, header, plan, samples, spacing_from_dpi, with_pixels
