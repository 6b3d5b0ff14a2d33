"""The few names that every layer shares."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


class ConvergenceWarning(UserWarning):
    """A solver ran out of iterations before it reached `tol`."""
