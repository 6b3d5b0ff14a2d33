"""`solve`: arguments → problem → method → Solution."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array
from . import _checks
from ._arguments import Callback, check_settings, check_start, conclude, network_of, project
from ._graph import Graph, check_graph, check_order
from ._methods import METHODS
from ._solution import Solution
from .core import (
    Controls,
    Network,
    Point,
    Run,
    components,
    connected_parts,
    fill_latent,
    slack,
    solve_squared,
)
from .losses import Entrywise, OfData, Oracle, Squared, is_loss, is_unaltered
from .yu_matching_admm import check_matching, greedy_matching

if TYPE_CHECKING:
    from .losses import Loss


def solve(
    y_or_loss: "ArrayLike | Loss",
    g: Graph,
    lam: float,
    *,
    method: str = "admm",
    mu: ArrayLike | None = None,
    rho: float | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    log_scale: float | None = None,
    matching: ArrayLike | None = None,
    start: Solution | ArrayLike | None = None,
    seed: int = 0,
    workers: int | None = None,
    callback: Callback | None = None,
) -> Solution:
    """Minimise ``Σ f_i(x_i) + λ Σ w_st ‖x_s − x_t‖₂``, with ``f_i = ½ μ_i ‖x_i − y_i‖²`` for plain data.

    Parameters
    ----------
    y_or_loss : (n,) or (n, p) array, or a `losses.Loss`
    g : Graph
    lam : float
        λ, zero or more. Larger is smoother.
    method : {"admm", "network-lasso", "augmented-admm", "iterated-tree"}
        All solve the same problem. ``"admm"`` is the matching split; ``"iterated-tree"`` needs scalar y.
    mu : float or (n,) array, optional
        How far to trust each y. Zero makes a node latent: it is filled in, and may hold NaN.
    rho : float, optional
        Fixes the ADMM's penalty, which otherwise adapts.
    tol : float
        Stop at this relative duality gap, or at these relative residuals where there is no gap.
    max_iter : int, optional
        Stop here with a `ConvergenceWarning`.
    log_scale : float, optional
        An ε that replaces each ``‖d‖`` by the non-convex ``ε·log(1 + ‖d‖/ε)``. The best iterate is returned.
    matching : array, optional
        For ``"admm"``: E0, as a mask of `g.edges` or indices into it. By default it is chosen greedily.
    start : Solution or array, optional
        A warm start: a solution on the same edges, for any λ, or only an x.
    seed : int
        The source of the randomness in ``"iterated-tree"``.
    workers : int, optional
        Threads; all usable cores by default. It never changes the result.
    callback : callable, optional
        Gets progress (`fraction`, `iteration`, `gap`) now and then. Raise in it to cancel.

    Examples
    --------
    >>> solve([0.0, 1.0, 5.0], Graph.grid(3), 1.0).x.round(1)
    array([1., 1., 4.])
    """
    loss = check_loss(y_or_loss, mu, check_graph(g))
    controls = check_settings(rho, tol, max_iter, callback, workers, seed)
    lam = _checks.number("lam", lam)
    log_scale = None if log_scale is None else _checks.number("log_scale", log_scale, positive=True)
    squared = type(loss) is Squared and log_scale is None
    _check_method(method, squared and loss.shape[1:] in ((), (1,)), rho, matching)
    network, kept = network_of(g, lam)
    if matching is not None:
        controls = replace(controls, matching=check_matching(matching, g)[kept])
    warm = None if start is None else _warm_start(start, loss.shape, g, lam, network, kept)
    if isinstance(loss, Squared) and squared:
        answer = solve_squared(loss.y, loss.mu, network, METHODS[method].load(), controls, warm)
        point, run = (
            Point(answer.x, answer.dual, slack(answer.dual, network.bounds), answer.objective),
            answer.run,
        )
    else:
        point, run = _solve_other_loss(loss, network, method, controls, warm, log_scale)
    x, dual, fused = point.x, point.dual, _equal_ends(point.x, g)
    fused[kept] |= point.fused
    if len(dual) < g.n_edges:
        dual, solved = np.zeros((g.n_edges, x.shape[1])), dual
        dual[kept] = solved
    x, dual = x.reshape(loss.shape), dual.reshape(g.n_edges, *loss.shape[1:])
    return conclude(
        Solution(x, dual, point.objective, run.gap, run.iterations, run.converged, lam, fused), controls
    )


def clusters(solution: Solution, g: Graph) -> Array:
    """A label per node, counted from 0: nodes share one if fused edges connect them."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be the Solution that solve returned; got {type(solution).__name__}")
    sizes = (check_graph(g).n_nodes, g.n_edges)
    if solution.fused is None or (len(solution.x), len(solution.fused)) != sizes:
        raise ValueError(f"solution was not solved on the edges of this {g}")
    return components(g.n_nodes, g.edges, solution.fused)


def check_loss(y_or_loss: Any, mu: Any, g: Graph) -> "Loss":
    if is_loss(y_or_loss) and mu is not None:
        raise ValueError("mu weighs plain data, not a loss; give the weights to the loss itself")
    loss = y_or_loss if is_loss(y_or_loss) else Squared(y_or_loss, mu)
    if Oracle(loss).shape[0] != g.n_nodes:
        raise ValueError(
            f"the data must have a row for each of the {g.n_nodes} nodes; got shape {tuple(loss.shape)}"
        )
    if isinstance(loss, OfData):
        check_order("y", loss._row_labels, g)
        check_order("mu", _checks.row_labels(mu), g)
    if isinstance(loss, Squared | Entrywise) and not loss.mu.any():
        raise ValueError("mu is zero at every node, which leaves nothing to fit; make it positive somewhere")
    return loss


def _check_method(method: Any, scalar: bool, rho: Any, matching: Any) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
    if matching is not None and method != "admm":
        raise ValueError(f"matching has no meaning for method {method}; drop it, or use method admm")
    if METHODS[method].scalar and not scalar:
        raise ValueError(
            f"method {method} takes only scalar y, with no other loss or log_scale; use method admm"
        )
    if METHODS[method].scalar and rho is not None:
        raise ValueError(f"rho has no meaning for method {method}; drop it, or use method admm")


def _warm_start(
    start: Any, shape: tuple[int, ...], g: Graph, lam: float, network: Network, kept: Array
) -> tuple[Array, Array]:
    x, dual = check_start(start, tuple(shape), g.n_edges)
    if isinstance(start, Solution) and start.fused is not None and 0 < start.lam < lam < 1e6 * start.lam:
        dual[~start.fused] *= lam / start.lam  # an edge that stays open pulls as hard as it may
    return x, project(dual[kept], network.bounds)


def _equal_ends(x: Array, g: Graph) -> Array:
    equal = (x[g.edges[:, 0], 0] == x[g.edges[:, 1], 0]) & (g.weights > 0)
    if x.shape[1] > 1:  # the first column has ruled out most edges cheaply
        equal[equal] = (x[g.edges[equal, 0]] == x[g.edges[equal, 1]]).all(axis=1)
    return equal


def _solve_other_loss(
    loss: "Loss", network: Network, method: str, controls: Controls, warm: Any, log_scale: float | None
) -> tuple[Point, Run]:
    from ._any_loss import solve_general
    from ._entrywise_loss import solve_entrywise

    matching, varying = controls.matching, method == "augmented-admm"
    if matching is None:
        matching = greedy_matching(network) if method == "admm" else np.zeros(len(network.edges), np.bool_)
    if isinstance(loss, Entrywise) and is_unaltered(loss):
        if log_scale is None or not len(matching):
            return solve_entrywise(loss, network, matching, controls, warm, varying_penalty=varying)
        outset = loss._outset(network, connected_parts(network))
        warm = warm or (outset.x * outset.unit, np.zeros((len(matching), loss.y.shape[1])))
    if warm is None and isinstance(loss, Squared):  # under the log penalty the start decides the minimum
        warm = fill_latent(loss.y, loss.mu, network), np.zeros((len(matching), loss.y.shape[1]))
    oracle = Oracle(loss, controls.workers)
    return solve_general(
        oracle, network, matching, controls, warm, log_scale=log_scale, varying_penalty=varying
    )
