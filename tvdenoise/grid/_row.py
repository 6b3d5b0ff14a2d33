"""One row of the solver's state, and the steps that every scheme takes on it. All of it is traced.

A row holds per channel x, y, g = Aᵀα and the duals, then μ and the edge factors, which channels share. `_packing`
says how they are laid out. Padding and pixels outside the mask hold NaN: a difference that touches one
counts as zero, so neither borders nor masks need code of their own.
"""

from typing import Any, NamedTuple

from ._simd import Field, Index, Sum, Vector, stack

X, Y, G, FIRST_DUAL = range(4)
MU, LEAST_MU = range(2)
_TINY = 1e-20  # stands for μ = 0 in a denominator
_ROUNDING = 8 * 2.0**-52
MOST_PULL = 1e3  # a bound above this, in working units, excuses no more rounding


class Layout(NamedTuple):
    """Offsets in elements, and the problem's constants. Tuple lengths and Nones select the compiled variant."""

    lanes: tuple[Any, ...]  # only its length matters
    width: Any
    half: Any  # the padded length of the even columns
    across: tuple[Any, ...]  # to the next row, along each axis but the last
    matched: Any  # None if E0 is empty
    latent: Any  # whether any pixel is; None without confidence
    factors: tuple[
        Any, ...
    ]  # its length counts the fields that scale the bounds: one per axis, or one for all
    stretch: Any  # if isotropic, per axis: the largest bound over this one, which makes the duals' ellipsoid a ball
    bounds: tuple[Any, ...]  # per kind of difference: one per axis, then any second differences
    pace: tuple[Any, ...]  # each kind's share of ρ
    low: tuple[Any, ...]  # the data's range, per channel
    high: tuple[Any, ...]
    floor: Any  # as in `Scaling`


class Step(NamedTuple):
    """The constants of one iteration."""

    rho: Any
    theta: Any  # Aᵀᾱ = new g + θ·(new g − g); 1 in the paper
    keeps_g: Any  # needed where θ is not zero, in the iteration before that, and before a gap check
    stiffness: Any  # c = μ + stiffness·ρ; twice the degree, in the paper
    least_rho: Any  # with confidence an edge's ρ is scaled by μ, but stays above this

    def edge_rho(self, least_mu: Vector) -> Vector:
        rho: Vector = self.rho * least_mu
        return rho.at_least(self.least_rho)


class Sums(NamedTuple):
    """What a gap check adds up."""

    edges: Any
    nodes: Any
    fit: Any
    penalty: Any
    energy: Any


class Visit(NamedTuple):
    """One row's turn."""

    origin: Any
    parity: Any  # of its first pixel's coordinates
    start: Any  # the cells from here to `stop` hold all its pixels that are inside
    stop: Any


def shared_fields(weighted: bool, factors: int, matched: bool) -> int:
    """How many fields follow the channels' own: μ, then in cells the least μ of the stencil, then the factors."""
    return weighted * (1 if matched else 2) + factors


class Row:
    def __init__(self, memory: Field, layout: Layout, visit: Visit) -> None:
        self.layout, self.visit, self.memory = layout, visit, memory.at(visit.origin)
        matched, weighted = layout.matched is not None, layout.latent is not None
        self.pitch: Any = layout.half * 2 if matched else len(layout.lanes)  # from one field to the next
        fields = FIRST_DUAL + len(layout.bounds)
        channel = self.pitch * fields - (layout.half if matched else 0)
        self.x, self.y, self.g, *self.duals = (
            self.memory.at(*(channel * c + self.pitch * index for c in range(len(layout.low))))
            for index in range(fields)
        )
        shared, count = channel * len(layout.low), shared_fields(weighted, len(layout.factors), matched)
        self.cell_size = shared + self.pitch * count
        extras = [self.memory.at(shared + self.pitch * index) for index in range(count)]
        self.mu = extras[MU] if weighted else None
        self.least_mu = extras[LEAST_MU] if weighted and not matched else None
        self.factors = extras[count - len(layout.factors) :]
        self.has_curvature = len(layout.bounds) > len(layout.across) + 1

    def bound(self, kind: int, at: Index) -> Vector:
        bound = self.layout.bounds[kind]
        return bound * self.factors[kind % len(self.factors)][at] if self.factors else bound

    def ascend(self, kind: int, slot: Index, at: Index, difference: Vector, rho: Vector) -> None:
        """α ← project(α + ρ·difference), for the dual stored at `slot`, whose difference starts `at`."""
        moved = self.duals[kind][slot] + difference * (rho * self.layout.pace[kind])
        self.duals[kind][slot] = difference.if_known(moved.project(self.bound(kind, at)), 0.0)

    def descend(self, at: Index, divergence: Vector, step: Step) -> tuple[Vector, Vector]:
        """The move from x to the node's proximal point, and 1/c."""

        def extrapolated() -> Vector:
            before, self.g[at] = self.g[at], divergence
            return divergence + (divergence - before) * step.theta

        pull, force = self.y[at] - self.x[at], step.keeps_g.compute_if_set(extrapolated, divergence)
        if self.mu is None:
            mobility = 1.0 / (step.stiffness * step.rho + 1.0)
        else:
            mu = self.mu[at]
            mobility = 1.0 / (mu + step.stiffness * step.edge_rho(mu))
            pull = pull * mu
        return (pull - force) * mobility, mobility

    def floored_mu(self, at: Index) -> Vector:
        assert self.mu is not None
        return self.mu[at].at_least(_TINY)

    def confine(self, at: Index, values: Vector) -> Vector:
        """Clip to where the solution lies: the data's range, which with curvature binds latent pixels only."""
        low, high = stack(self.layout.low), stack(self.layout.high)
        clipped = high.at_most(low.at_least(values))  # in this order NaN stays NaN
        if self.has_curvature and self.mu is not None:
            return self.mu[at].where(">", 0.0, values, clipped)
        return clipped


class Tally:
    """The terms of the certificate, summed over a row.

    In float64 each term is forgiven what the rounding of its own pixel explains, which is the output's rounding.
    """

    def __init__(self, row: Row) -> None:
        self.row = row
        self.sums = Sums(*(Sum(row.memory) for _ in Sums._fields))
        self.pending: dict[str, Vector] = {}

    def _add(self, **terms: Vector) -> None:
        for name, term in terms.items():
            self.pending[name] = self.pending[name] + term if name in self.pending else term

    def _rounding(self, at: Index) -> Vector:
        row = self.row
        return (row.x[at].known().norm() + row.y[at].known().norm() + row.layout.floor) * _ROUNDING

    def edge(self, at: Index, dual: Vector, difference: Vector, bound: Vector) -> None:
        difference = difference.known()
        cost = difference.norm() * bound
        excess = cost - dual.dot(difference)
        if self.row.memory.is_float64:
            excess = excess - cost * _ROUNDING - self._rounding(at) * bound.at_most(MOST_PULL)
        self._add(edges=excess.at_least(0.0), penalty=cost)

    def node(self, at: Index, divergence: Vector) -> None:
        row = self.row
        x, y = row.x[at].known(), row.y[at].known()
        removed = x - y
        mu = 1.0 if row.mu is None else row.mu[at]
        if row.mu is None:
            error = removed + divergence
            excess = error.dot(error) * 0.5
        else:
            best = row.confine(
                at, y - divergence / row.floored_mu(at)
            )  # minimises ½μ‖· − y‖² + divergence·(·)
            excess = (x - best).dot((removed + (best - y)) * mu * 0.5 + divergence)
        if row.memory.is_float64:
            excess = excess - self._rounding(at) * self._rounding(at) * mu
        self._add(nodes=excess.at_least(0.0), fit=removed.dot(removed) * mu * 0.5, energy=y.dot(y) * mu)

    def flush(self) -> None:
        """End a loop's body."""
        for name, term in self.pending.items():
            getattr(self.sums, name).add(term)
        self.pending = {}

    def store(self, sums: Field, origin: Index) -> None:
        for index, running in enumerate(self.sums):
            running.store(sums.at(origin + index))
