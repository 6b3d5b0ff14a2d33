"""Primal-dual interior-point steps for ½‖y − Xx‖² + Σ bound·|(Ax)_e|, where A is banded."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._base import Array
from ..core import norm

_MOST_STEPS = 300
_BALANCE = 1e-6  # scales the block of XᵀX, so that pivoting does not square A's condition number
_CENTRING = 0.1  # each step aims at this share of the present complementarity
_CLOSED = 1e-18  # the complementarity, over the misfit, at which to stop
_TO_THE_BOUNDARY = 0.99
_AT_A_KNOT = 1e-6  # the share of its bound that α has left


def interior_points(A: Any, X: Any, y: Array, bounds: Array, start: Array) -> Iterator[tuple[Array, Array]]:
    """Newton steps on Xᵀ(y − Xx) = Aᵀα and Ax = u − v, with u(bound − α) and v(bound + α) led to zero.

    y, `start` and each x and α have one column.
    """
    live = bounds > 0
    rows, bound, gram, n = A[live], bounds[live], sparse.csr_array(X.T @ X), len(start)
    x, alpha, sides = start[:, 0], np.zeros(len(bound)), np.array([[1.0], [-1.0]])
    room = np.stack([bound, bound])  # bound ∓ α
    parts = np.maximum(sides * (rows @ x), 0) + np.abs(rows @ x).mean()  # u and v
    for _ in range(_MOST_STEPS):
        goal, misfit = _CENTRING * (room * parts).mean(), y[:, 0] - X @ x
        if goal * len(bound) <= _CLOSED * norm(misfit) ** 2:
            return
        give = sparse.diags_array((parts / room).sum(axis=0) / _BALANCE)
        system = sparse.block_array([[_BALANCE * gram, rows.T], [rows, -give]], format="csc")
        target = np.r_[
            _BALANCE * (X.T @ misfit - rows.T @ alpha), (sides * goal / room).sum(axis=0) - rows @ x
        ]
        try:
            answer = splu(system).solve(target)
        except RuntimeError:  # singular to working precision: there is no further to go
            return
        pull = answer[n:] / _BALANCE
        growth = (goal + sides * parts * pull) / room - parts
        step = _TO_THE_BOUNDARY / max(_TO_THE_BOUNDARY, (sides * pull / room).max(), (-growth / parts).max())
        x, alpha = x + step * answer[:n], alpha + step * pull
        room, parts = room - step * sides * pull, parts + step * growth
        knots = room.min(axis=0) / bound < np.minimum(parts.max(axis=0) / parts.max(), _AT_A_KNOT)
        dual = np.zeros((len(bounds), 1))
        dual[live, 0] = np.where(knots, np.sign(alpha) * bound, np.clip(alpha, -bound, bound))
        yield x[:, None], dual
