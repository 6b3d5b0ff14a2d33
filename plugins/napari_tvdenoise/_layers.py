"""New layers that lie on their source and look like it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._origin import ORIGIN, RESIDUAL
from ._subject import Subject

if TYPE_CHECKING:
    from ._work import Finished

SETTINGS = "tvdenoise"  # keys in a layer's metadata
PREVIEW = "tvdenoise_preview"
LOOK = ("colormap", "contrast_limits", "gamma", "interpolation2d", "interpolation3d", "rendering")
GEOMETRY = ("scale", "translate", "rotate", "shear", "units", "axis_labels")


def like(source: Any) -> dict[str, Any]:
    """Keywords for `add_image`."""
    kept = {name: getattr(source, name) for name in (*LOOK, *GEOMETRY, "rgb", "blending", "opacity")}
    return kept | {"affine": source.affine.affine_matrix.copy()}


def shifted_affine(source: Any, corner: list[int]) -> Any:
    """For a layer whose first pixel is the source's pixel `corner`."""
    affine = source.affine.affine_matrix.copy()
    affine[:-1, -1] += np.subtract(source.data_to_world(corner), source.data_to_world([0] * len(corner)))
    return affine


def add_result(viewer: Any, source: Any, subject: Subject, finished: "Finished") -> Any:
    result = finished.result
    figures = {name: value for name, value in vars(result).items() if name != "image"}
    record = {"version": 1, "settings": finished.settings, **figures, "seconds": finished.seconds}
    header = {} if subject.origin is None else {ORIGIN: subject.origin}
    if finished.residual is not None:
        limits = (-finished.residual_limit, finished.residual_limit)
        look = like(source) | {"contrast_limits": limits, "colormap": "gray", "gamma": 1.0}
        look["metadata"] = {RESIDUAL: True, **header}
        viewer.add_image(finished.residual, name=f"{source.name} residual", visible=False, **look)
    layer = viewer.add_image(
        finished.data,
        name=f"{source.name} denoised",
        multiscale=isinstance(finished.data, list),
        metadata={SETTINGS: record, **header},
        **like(source),
    )
    layer.contrast_limits_range = source.contrast_limits_range
    return layer


def summary(finished: "Finished") -> str:
    def figure(value: Any) -> str:
        return ", ".join(f"{one:.3g}" if one < 1000 else f"{one:.0f}" for one in np.atleast_1d(value))

    result = finished.result
    parts = [] if result.sigma is None else [f"σ {figure(result.sigma)}"]
    parts += [f"weight {figure(result.weight)}", "no gap" if result.gap is None else f"gap {result.gap:.2g}"]
    return ",  ".join(
        part.replace(" ", "\N{NO-BREAK SPACE}") for part in [*parts, f"{finished.seconds:.2f} s"]
    )
