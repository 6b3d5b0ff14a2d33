"""The preset "auto": which preset suits an image, by what its file says and what its pixels show."""

from dataclasses import replace

from ..noise import Survey, counts_photons, has_quiet_air, has_rayleigh_air, holds_dyes, is_ct, is_signed
from ..options import PRESETS, Clues, Options, Preset
from ._arguments import is_map
from ._recipe import Recipe, make_recipe

_NOT_MAGNITUDES = ("phase", "real", "imaginary", "map")


def settle_preset(survey: Survey | None, recipe: Recipe, options: Options) -> Recipe:
    axes, is_complex = recipe.axes, recipe.dtype.kind == "c"
    name = "auto" if survey is None or is_complex else _kind(survey, recipe, options.clues)
    preset: Preset = PRESETS[name]
    if name != "photo" or recipe.channels != "luma-chroma":
        preset = replace(preset, channels="separate" if axes.channel_count > 1 else "coupled")
    if preset.noise == "poisson" and (is_map(options.sigma, axes) or options.channels == "luma-chroma"):
        preset = replace(preset, noise="gaussian")
    if preset.noise == "rician" and (
        options.channels == "luma-chroma" or not _are_magnitudes(survey, options.clues)
    ):
        preset = replace(preset, noise="gaussian")
    settled = make_recipe(axes.shape, recipe.dtype, options, preset)
    return replace(settled, preset=None if name == "auto" else name, notes=())


def _kind(survey: Survey, recipe: Recipe, clues: Clues) -> str:
    """The name of a preset; "auto" for an image of no known kind."""
    if clues.modality == "fluorescence":
        return "microscopy"
    if recipe.axes.channel_count == 3 and clues.rgb is not False and not holds_dyes(survey):
        return "photo"
    if clues.modality == "CT" or (clues.modality is None and clues.content is None and is_ct(survey)):
        return "ct"
    if clues.modality == "MR" or clues.content in _NOT_MAGNITUDES:
        return "mri"
    if clues.modality is None and not is_signed(survey) and (clues.is_scan or has_rayleigh_air(survey)):
        return "mri"
    return "microscopy" if not has_quiet_air(survey) and counts_photons(survey) else "auto"


def _are_magnitudes(survey: Survey | None, clues: Clues) -> bool:
    if survey is None or clues.content in _NOT_MAGNITUDES:
        return False
    # Removing a bias that is not there harms values, so a few negative ones are excused only in known MRI.
    is_known = clues.modality == "MR" or clues.content == "magnitude"
    return not (is_signed(survey) if is_known else (survey.patches.values < 0).any())
