"""What a run gives back, during and after."""

from dataclasses import dataclass

from ._base import Array


@dataclass(frozen=True, eq=False)
class Result:
    """A denoised image, and how it was reached.

    Attributes
    ----------
    image : ndarray
        The denoised image, shaped like the input.
    weight : float or tuple of float
        The λ that was used, `strength` included. A tuple where channels were each given their own.
    sigma : float, tuple of float or None
        The noise level, given or estimated; a tuple goes with a tuple of weights. None if nothing needed it.
    method : str
        The method that ran; never ``"auto"``.
    gap : float or None
        The relative duality gap: ``‖image − exact‖ ≤ sqrt(gap)·‖image − input‖``. None for the log penalty.
    iterations : int
        The most that any frame or channel took.
    converged : bool
        False if the iterations ran out before `tol` was reached.
    """

    image: Array
    weight: float | tuple[float, ...]
    sigma: float | tuple[float, ...] | None
    method: str
    gap: float | None
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Progress:
    """What `callback` receives: the stage (``"weight"``, then ``"solve"``) and the share of it that is done."""

    stage: str
    fraction: float
    iteration: int
    gap: float | None


@dataclass(frozen=True, eq=False)
class Outcome:
    """A result for the front ends, which print or show `notes` where the API would warn."""

    result: Result
    channels: str
    notes: tuple[str, ...]
