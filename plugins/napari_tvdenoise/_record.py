"""What the widget leaves in a layer's metadata."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tvdenoise.options import PRESETS

if TYPE_CHECKING:
    from tvdenoise import Result

RECORD = "tvdenoise"
PREVIEW = "tvdenoise_preview"
RESIDUAL = "tvdenoise_residual"
_VERSION = 1
_FIGURES = ("settings", "weight", "sigma", "method", "gap", "iterations", "converged")


def record_of(result: "Result", seconds: float) -> dict[str, Any]:
    return {"version": _VERSION, **{name: getattr(result, name) for name in _FIGURES}, "seconds": seconds}


def photon_sigmas(metadata: dict[str, Any]) -> list[float]:
    """The noise levels, if the layer was denoised as photon counts."""
    record = metadata.get(RECORD)
    if not isinstance(record, dict) or not np.any(record.get("weight", 0)) or record.get("sigma") is None:
        return []
    settings = record.get("settings", {})
    preset = PRESETS.get(settings.get("preset"))  # early records hold only what the user gave
    noise = settings.get("noise", preset and preset.noise)
    return np.atleast_1d(record["sigma"]).tolist() if noise == "poisson" else []
