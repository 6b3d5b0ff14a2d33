"""The squared loss from end to end: scale the problem, run a method, scale back. Never warns."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base import Array
from ._certificate import certify
from ._fusion import consensus, nearest_observed
from ._network import Network
from ._penalty import penalty
from ._problem import Controls, Method, Problem, Run


@dataclass(frozen=True, eq=False)
class Answer:
    """x (n, p) and α (m, p) in the data's units. `run.certificate` is in units of `unit` squared."""

    x: Array
    dual: Array
    objective: float
    run: Run
    unit: float


def solve_squared(
    y: Array,
    mu: Array,
    network: Network,
    method: Method,
    controls: Controls,
    start: tuple[Array, Array] | None = None,
) -> Answer:
    """Solve for float64 y (n, p) and μ (n,), not all zero. No argument is written to."""
    y = fill_latent(y, mu, network)
    offset, size = _offset_and_size(y)
    weight = power_of_two(mu.max())
    with np.errstate(over="ignore"):  # beyond these limits a bound's size makes no difference
        bounds = np.clip(network.bounds / size / weight, 1e-300, 1e150)
    problem = Problem((y - offset) / size, mu / weight, network.with_bounds(bounds))
    x, dual = problem.y.copy(), np.zeros((len(bounds), y.shape[1]))
    if start is not None:
        np.copyto(x, (start[0] - offset) / size, where=network.degrees[:, None] > 0)
        np.clip(x, *problem.box, out=x)
        dual = start[1] / size / weight
    if controls.rho is not None:
        controls = replace(controls, rho=controls.rho / weight)
    run = _without_iterating(problem, controls, x, dual) or method(problem, controls, x, dual)
    assert run.certificate is not None
    unit = size * math.sqrt(weight)
    objective = (run.certificate.fit + penalty(problem.network, x)) * unit * unit
    x *= size
    x += offset
    dual *= size * weight
    return Answer(x, dual, objective, run, unit)


def power_of_two(value: float) -> float:
    """The next above `value`, or 1 for 0: scaling by it loses no bits."""
    return math.ldexp(1.0, min(math.frexp(value)[1], 1023))


def _without_iterating(problem: Problem, controls: Controls, x: Array, dual: Array) -> Run | None:
    """Finish if λ is so large that every part is flat, or if the start is good enough."""
    for candidate in (consensus(problem), (x, dual) if dual.any() else None):
        if candidate and (certificate := certify(problem, *candidate, controls.workers)).gap <= controls.tol:
            x[:], dual[:] = candidate
            return Run(certificate, 0, True)
    return None


def fill_latent(y: Array, mu: Array, network: Network) -> Array:
    """Give latent nodes the nearest observed value, or the mean of all where none is connected to them."""
    observed = mu > 0
    if observed.all():
        return y
    nearest = nearest_observed(network, observed)
    filled = y[nearest]
    if (nearest < 0).any():
        seen = y[observed]
        filled[nearest < 0] = np.clip((seen / len(seen)).sum(axis=0), seen.min(axis=0), seen.max(axis=0))
    return filled


def _offset_and_size(y: Array) -> tuple[Array, float]:
    """Columns are shifted only if their values lie within a factor of two, where subtraction is exact."""
    columns = np.ascontiguousarray(y.T) if y.shape[1] <= 8 else y.T  # numpy reduces short rows slowly
    low, high = columns.min(axis=1), columns.max(axis=1)
    offset = np.where((low >= high / 2) | (high <= low / 2), low, 0.0)
    return offset, power_of_two(max(np.abs(high - offset).max(), np.abs(low - offset).max()))
