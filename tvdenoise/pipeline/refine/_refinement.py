"""What is chosen of the pass from the image as a whole, and its use on any frame or piece of that image."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..._base import Array
from ...noise import NoiseModel, Stack
from ._geometry import Geometry
from ._pass import FIRST_BLUR, STAGES, Pass

Shares = tuple[float, ...]  # of each stage's change

_COARSEST_GRAIN = 6.0  # pixels


@dataclass(frozen=True)
class Team:
    """Encoded channels that share their groups of patches."""

    channels: tuple[int, ...]
    shares: tuple[Shares, ...] = ()  # per channel
    confidence: float = 1.0  # the typical one that the user gave


@dataclass(frozen=True)
class Refinement:
    geometry: Geometry
    model: NoiseModel = field(repr=False)  # with the measured map, even where the solver goes without it
    teams: tuple[Team, ...] = ()
    strength: float = 1.0

    @property
    def halo(self) -> tuple[int, ...]:
        """The pixels that a piece needs around it, along each spatial axis."""
        return self.geometry.halo

    def scaled(self, strength: float) -> "Refinement":
        """The noise is taken to be so many times stronger."""
        return replace(self, strength=self.strength * strength)

    def of_part(self, part: slice, strength: float) -> "Refinement":
        """For frames that hold only these channels, and bring their noise map with them."""
        assert self.model.sigmas is not None
        model = NoiseModel(sigmas=self.model.sigmas[part], spectra=self.model.spectra[part])
        teams = []
        for team in self.teams:
            own = {
                c - part.start: s
                for c, s in zip(team.channels, team.shares, strict=True)
                if part.start <= c < part.stop
            }
            teams += [Team(tuple(own), tuple(own.values()), team.confidence)] * bool(own)
        return Refinement(self.geometry, model, tuple(teams), strength)

    def apply(
        self, encoded: Stack, x: Array, origin: Array | None, workers: int, report: Callable[[float], None]
    ) -> None:
        """Refine the solvers' x in place. `origin` is where this frame begins, if it is a piece."""
        if any(size < side for size, side in zip(encoded.shape, self.geometry.sides, strict=True)):
            return
        for team in self.teams:
            frame = encoded.part(slice(team.channels[0], team.channels[-1] + 1))
            inside = frame.inside_all()
            wanted = [stage for stage in STAGES if any(shares[stage] for shares in team.shares)]
            noisy, guide = ([values[c] for c in team.channels] for values in (encoded.values, x))
            changes = (
                self.changes(team, encoded, noisy, guide, wanted, origin, workers, report) if wanted else ()
            )
            for stage, member, change in changes:
                share = team.shares[member][stage] * (min(self.strength, 1) if stage >= FIRST_BLUR else 1)
                factor, reusable = share * self.sigma(team.channels[member]), change.dtype == x.dtype
                scaled = np.multiply(change, factor, out=change if reusable else None, dtype=x.dtype)
                np.add(guide[member], scaled, out=guide[member], where=True if inside is None else inside[0])

    def sigma(self, channel: int) -> float:
        """What the stages take it to be. They average patches as if their noise were independent, which correlated
        noise is not: it counts as many times as there are pixels that share a fluctuation.
        """
        assert self.model.sigmas is not None
        grain = min(self.model.spectrum(channel).grain, _COARSEST_GRAIN)
        return self.model.sigmas[channel] * math.sqrt(grain) * self.strength

    def changes(
        self,
        team: Team,
        encoded: Stack,
        noisy: Sequence[Array],
        guide: Sequence[Array],
        wanted: Collection[int],
        origin: Array | None,
        workers: int,
        report: Callable[[float], None],
    ) -> Iterator[tuple[int, int, Array]]:
        """As `Pass.changes`. `encoded` has all channels, and gives the mask and the maps."""
        inside = encoded.part(slice(team.channels[0], team.channels[-1] + 1)).inside_all()
        confidence = self.given_confidence(encoded, team.channels[0])
        if encoded.sigma_map is None and self.model.levels:
            encoded = replace(encoded, sigma_map=self.model.sigma_map(encoded, origin))
        return Pass(
            noisy,
            guide,
            self.geometry,
            [self.sigma(channel) for channel in team.channels],
            levels=self._levels(encoded, team.channels[0]),
            inside=None if inside is None else inside[0],
            trust=None if confidence is None else np.minimum(confidence / team.confidence, 1),
            origin=None if origin is None else origin.tolist(),
            workers=workers,
            report=report,
        ).changes([self.model.spectrum(c).in_patch(self.geometry.sides) for c in team.channels], wanted)

    def given_confidence(self, encoded: Stack, channel: int) -> Array | None:
        """Without the part of it that only makes up for the noise map."""
        confidence, levels = (
            encoded.part(slice(channel, channel + 1)).confidence,
            self._levels(encoded, channel),
        )
        if confidence is None:
            return None
        return confidence[0] if levels is None else confidence[0] * levels

    def _levels(self, encoded: Stack, channel: int) -> Array | None:
        sigma_map = encoded.part(slice(channel, channel + 1)).sigma_map
        assert self.model.sigmas is not None
        return (
            None
            if sigma_map is None
            else np.square(sigma_map[0] / self.model.sigmas[channel], dtype=np.float32)
        )
