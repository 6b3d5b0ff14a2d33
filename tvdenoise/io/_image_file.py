"""An image as read from a file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array


@dataclass(frozen=True, eq=False)
class ImageFile:
    """Pixels, what their axes mean, and the metadata to write them back.

    Attributes
    ----------
    data : ndarray
        The values in physical units (any slope and intercept applied), without alpha.
    axes : str
        A letter per axis of `data`: X, Y and Z are spatial, C holds channels or colours, and any other
        (T for time, Q for unknown) is never smoothed across.
    spacing : tuple of float or None
        A size per spatial axis, in the order of `axes`.
    unit : str or None
        The unit of `spacing`.
    format : str
        The name of the format that the content has, whatever the extension.
    path : Path
    stored_dtype : dtype
        The type of the values in the file.
    rgb : bool
        Whether C holds red, green and blue, rather than channels of another kind.
    notes : tuple of str
        What a user should know: guessed axes, for instance.
    """

    data: Array
    axes: str
    spacing: tuple[float, ...] | None
    unit: str | None
    format: str
    path: Path
    stored_dtype: np.dtype[Any]
    rgb: bool = False
    notes: tuple[str, ...] = ()
    _affine: Array | None = field(default=None, repr=False)  # (X, Y, Z, 1) indices to RAS millimetres
    _metadata: Any = field(default=None, repr=False)  # the format's own
