"""All that is chosen from the image as a whole. A plan then serves for any piece of it: a preview, or a block."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ..grid import GridProblem
from ..noise import NoiseModel, Stack
from ._recipe import Recipe
from .pool import Pool

if TYPE_CHECKING:  # only a refined run need load its kernels
    from .refine import Refinement


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    model: NoiseModel  # as the solvers use it
    weights: tuple[float, ...]  # per part, before `strength`
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    measured: NoiseModel | None = None  # with the levels that a given weight leaves unused
    refinement: "Refinement | None" = None
    pool: Pool | None = None

    def scaled(self, strength: float) -> "Plan":
        weights = tuple(float(weight * strength) for weight in self.weights)
        refinement = self.refinement.scaled(strength) if self.refinement and any(weights) else None
        return replace(self, weights=weights, refinement=refinement)

    def with_notes(self, *notes: str) -> "Plan":
        return replace(self, notes=(*self.notes, *notes))

    def with_caution(self, text: str) -> "Plan":
        return replace(self, cautions=(*self.cautions, text))

    @property
    def is_one_weight(self) -> bool:
        """Whether giving its weight as a number would pose the same problem."""
        return len(self.weights) == 1 and not self.model.levels and self.pool is None and not self.refinement

    def sigma(self, part: int) -> float | None:
        if self.model.sigmas is None:
            return None
        sigmas = self.model.sigmas[self.recipe.parts[part]]
        return math.hypot(*sigmas) / math.sqrt(len(sigmas))

    def problem(self, encoded_frame: Stack, part: int) -> GridProblem:
        return self.recipe.problem(
            encoded_frame.part(self.recipe.parts[part]), self.weights[part], self.sigma(part)
        )
