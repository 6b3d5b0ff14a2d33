"""tvdenoise denoise"""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from .._files._choices import Choices
from .._files._report import FileReport, as_json
from ._console import figure, progress_bar, say, say_notes, stage_of
from ._flags import ALL, InputPath, Json, Overwrite, Quiet, with_choices
from ._imports import load_quickly


@with_choices(ALL)
def denoise(
    input: InputPath,
    output: Annotated[
        str | None,
        typer.Argument(
            metavar="OUTPUT", help="Its extension picks the format. Default: NAME_denoised.EXT beside INPUT."
        ),
    ] = None,
    *,
    choices: Choices,
    residual: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Also write what was removed: as values (.tif, .nii.gz, .npy) or a picture."
        ),
    ] = None,
    preview: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="Also draw before, after and residual side by side."),
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Denoise one image, volume or DICOM series, keeping its type, geometry and metadata."""
    load_quickly(input)
    with progress_bar("reading", quiet) as show:
        from .._files._one import denoise_file

        report = denoise_file(
            input,
            output,
            choices,
            residual=residual,
            preview=preview,
            overwrite=overwrite,
            callback=lambda progress: show(*stage_of(progress)),
        )
    if not quiet:
        say_notes(report.notes)
        say(_summary(report))
    if json:
        print(as_json(asdict(report)))


def _summary(report: FileReport) -> str:
    can_spell = (getattr(sys.stderr, "encoding", None) or "utf").lower().startswith("utf")
    parts = [
        f"{'σ' if can_spell else 'sigma'} {figure(report.sigma)}" * (report.sigma is not None),
        f"weight {figure(report.weight)}",
        f"gap {figure(report.gap, '.2g')}" * (report.gap is not None),
        f"{report.seconds:.2f} s",
    ]
    return f"{report.output}: {', '.join(filter(None, parts))}"
