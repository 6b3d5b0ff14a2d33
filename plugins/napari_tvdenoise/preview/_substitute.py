"""The layer that stands in for one source during the preview."""

from typing import Any

import numpy as np
from napari.layers import Image

from .._arrays import Box, levels_of
from .._layers import GEOMETRY, like, noise_map_look, residual_look
from .._record import PREVIEW
from .._stand_ins import LOOK, add_stand_in, bring_forward, copy_settings, family_of, remove, settings_of
from ._patched import Patched

VIEWS = ("denoised", "residual", "noise map")
_LOOKS = {"residual": residual_look, "noise map": noise_map_look}


class Substitute:
    def __init__(self, viewer: Any, source: Any, view: str, box: Box, patch: Any, *, shown: bool) -> None:
        self._viewer, self.source, self.view, self._data = viewer, source, view, source.data
        self._levels = [self._patched(level, patch.dtype) for level in levels_of(source)]
        for level in self._levels:
            level.patch = box, patch
        family = family_of(viewer, source)
        self._covered = next((one for one in family[::-1] if one.visible), family[-1])
        look = like(source) | {name: getattr(self._covered, name) for name in LOOK}
        self.layer = Image(
            self._levels if source.multiscale else self._levels[0],
            name=f"{source.name} {view if view in _LOOKS else ''} preview".replace("  ", " "),
            multiscale=source.multiscale,
            metadata={PREVIEW: view},
            **(look | _LOOKS[view](source, patch) if view in _LOOKS else look),
        )
        if view not in _LOOKS:
            self.layer.contrast_limits_range = self._covered.contrast_limits_range
        self._looks = {one: settings_of(one, LOOK) for one in (source, self._covered, self.layer)}
        add_stand_in(viewer, source, self.layer, shown=shown)

    def _patched(self, level: Any, dtype: Any) -> Patched:
        shape, full = tuple(level.shape), tuple(levels_of(self.source)[0].shape)
        if self.view not in _LOOKS:
            return Patched(
                level, shape, full, np.uint8 if self.source.rgb and level.dtype == np.uint8 else dtype
            )
        if self.source.rgb:  # without alpha
            shape, full = (*shape[:-1], 3), (*full[:-1], 3)
        return Patched(None, shape, full, dtype)

    def serves(self, view: str) -> bool:
        return view == self.view and self.source.data is self._data and self.layer in self._viewer.layers

    def show(self, box: Box, patch: Any) -> None:
        for level in self._levels:
            level.patch = box, patch
        self.layer.refresh(thumbnail=False, extent=False)

    def keep_in_step(self) -> None:
        """It moves with its source, and a change of colour or contrast on either applies to both."""
        copy_settings(self.source, self.layer, GEOMETRY)
        if not np.array_equal(self.source.affine.affine_matrix, self.layer.affine.affine_matrix):
            self.layer.affine = self.source.affine.affine_matrix.copy()
        changed = [one for one, look in self._looks.items() if settings_of(one, LOOK) != look]
        if changed and self.view not in _LOOKS:
            for member in self._looks:
                copy_settings(changed[-1], member, LOOK)
            self._looks = {one: settings_of(one, LOOK) for one in self._looks}

    def withdraw(self) -> None:
        """What it covered is in the picture again."""
        layers = self._viewer.layers
        if self.layer in layers and self.layer.visible and self.source in layers:
            self.keep_in_step()
            bring_forward(
                self._viewer, self.source, self._covered if self._covered in layers else self.source
            )
        remove(self._viewer, self.layer)
