"""The table of presets: options that suit a kind of image. Explicit options override them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    summary: str
    noise: str
    penalty: str
    channels: str


PRESETS = {
    "mri": Preset("Magnitude MRI: Rician noise, smooth tissue", "rician", "trend", "coupled"),
    "microscopy": Preset("Fluorescence: photon noise, each channel apart", "poisson", "trend", "separate"),
    "photo": Preset("Photographs: brightness and colour weighted apart", "gaussian", "trend", "luma-chroma"),
    "phantom": Preset("Flat regions with sharp edges, at full contrast", "gaussian", "log", "coupled"),
}
