"""What a graph solver gives back."""

from dataclasses import dataclass, field

from .._base import Array


@dataclass(frozen=True, eq=False)
class Solution:
    """A minimiser, and how it was reached. Pass it as `start` to warm-start another run.

    Attributes
    ----------
    x : ndarray
        A row per node, shaped like the data.
    dual : ndarray
        A row α per edge, with ``‖α‖ ≤ λw``. At the optimum ``∇f(x) + Dᵀα = 0``, where
        ``(Dx)_e = x[s] − x[t]``.
    objective : float
        The value at `x`.
    gap : float or None
        The relative duality gap: ``‖x − exact‖ ≤ sqrt(gap)·‖x − y‖``. For the absolute, logistic and
        Poisson losses, ``objective − optimum ≤ gap·(objective − Σ min f_i)``. None where there is no certificate.
    iterations : int
    converged : bool
        False if the iterations ran out before `tol` was reached.
    lam : float
        The λ that was solved for.
    fused : ndarray of bool or None
        True for each edge whose ends the penalty holds equal. None from `augmented_admm`.
    """

    x: Array = field(repr=False)
    dual: Array = field(repr=False)
    objective: float
    gap: float | None
    iterations: int
    converged: bool
    lam: float
    fused: Array | None = field(default=None, repr=False)
