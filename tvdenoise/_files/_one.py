"""Denoise one image from its file to another, with every check made before the long work."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._machine import available_memory, format_bytes
from .._result import Outcome, Progress
from .._run import memory_needed, run
from ..io import ImageFile, write
from ..io._sources import (
    Source,
    Written,
    check_writable,
    choose_source,
    find_sources,
    inspect_source,
    load,
    output_paths,
    sweep_temporaries,
    with_axes,
)
from ._choices import Choices, flag
from ._errors import Misuse, about
from ._interpret import interpret, layout, letters_for
from ._names import output_for, require_distinct, require_free
from ._report import FileReport
from ._residual import check_residual, write_residual

Callback = Callable[[Progress], object]
_FAINT_WEIGHT = 0.125  # a pixel moves by at most the weight times its number of neighbours
_ALWAYS_FITS = 100_000_000  # bytes; below this, asking the system is a waste of time


@dataclass(frozen=True)
class Limits:
    memory: int | None = None  # bytes, for the whole process
    scheduler: str | None = None  # the address of a Dask cluster


@dataclass(frozen=True)
class Input:
    """An image of which only the headers have been read."""

    source: Source
    choices: Choices
    stored: ImageFile  # under the file's own letters
    header: ImageFile  # under the user's
    bytes_needed: int  # to denoise it whole
    lenient: bool
    limits: Limits = Limits()

    def read(self, *, lazy: bool = False) -> ImageFile:
        return with_axes(load(self.stored, lazy=lazy), letters_for(self.stored, self.choices))

    def files_by_role(self) -> dict[str, list[Path]]:
        sources = {flag(name): find_sources(path)[0] for name, path in self.choices.map_files.items()}
        return {role: [one.path, *one.files] for role, one in {"INPUT": self.source, **sources}.items()}

    def needs_blocks(self) -> bool:
        if self.limits.scheduler is not None:
            return True
        if self.limits.memory is not None:
            from .._blocks._layout import fits

            if not fits(self.bytes_needed, self.limits.memory):
                return True
        return self.bytes_needed > _ALWAYS_FITS and self.bytes_needed > available_memory()

    def require_memory(self) -> None:
        if self.bytes_needed > _ALWAYS_FITS and self.bytes_needed > (free := available_memory()):
            size = "×".join(map(str, self.header.data.shape))
            raise MemoryError(
                f"{self.source.path}: denoising {size} values needs about "
                f"{format_bytes(self.bytes_needed)} of memory, and {format_bytes(free)} is available"
            )


@dataclass(frozen=True)
class Outputs:
    image: Path
    residual: Path | None = None
    preview: Path | None = None


def denoise_file(
    input: str | Path,
    output: str | Path | None,
    choices: Choices,
    *,
    residual: Path | None = None,
    preview: Path | None = None,
    overwrite: bool = False,
    callback: Callback | None = None,
    limits: Limits | None = None,
) -> FileReport:
    """Denoise one image, by default into NAME_denoised.EXT beside it. Raise in `callback` to cancel."""
    source = choose_source(find_sources(input), choices.series)
    opened = replace(open_input(source, choices), limits=limits or Limits())
    outputs = Outputs(output_for(source, input, output), residual, preview)
    paths = check_outputs(opened, outputs, lambda _: overwrite)
    for folder in {path.parent for path in paths if path.parent.is_dir()}:
        sweep_temporaries(folder)
    return denoise_input(opened, outputs, callback)


def open_input(source: Source, choices: Choices, *, lenient: bool = False) -> Input:
    """Read the headers, and check the choices against them."""
    stored = inspect_source(source)
    header = with_axes(stored, letters_for(stored, choices))
    shape, dtype = header.data.shape, header.data.dtype
    options, _ = layout(header, choices, lenient=lenient)
    per_value = dtype.itemsize + 3 * header.zero_is_background + 8 * len(choices.map_files)
    needed = math.prod(shape) * per_value + memory_needed(shape, dtype, options)
    return Input(source, choices, stored, header, needed, lenient)


def check_outputs(opened: Input, outputs: Outputs, may_replace: Callable[[Path], bool]) -> list[Path]:
    """Refuse what could not or must not be written. Returns every path that will be."""
    check_writable(outputs.image, opened.header, opened.choices.dtype)
    roles = {"OUTPUT": output_paths(outputs.image, opened.header)}
    if outputs.residual is not None:
        roles["--residual"] = check_residual(outputs.residual, opened.header)
    if outputs.preview is not None:
        from ._sheet import check_sheet

        roles["--preview"] = (check_sheet(outputs.preview),)
    source = opened.source
    if (
        source.label
        and source.path.is_file()
        and roles["OUTPUT"][0].resolve() in map(Path.resolve, source.files)
    ):
        raise Misuse(f"{source.path}: its other series would be lost; give OUTPUT another name")
    require_distinct(dict(roles), dict(opened.files_by_role()))
    paths = [path for paths in roles.values() for path in paths]
    require_free(paths, may_replace)
    return paths


def denoise_input(opened: Input, outputs: Outputs, callback: Callback | None) -> FileReport:
    """Every checked image, alone or in a batch, comes through here."""
    start = time.perf_counter()
    if opened.needs_blocks():
        from ._large import denoise_by_blocks

        outcome, written = denoise_by_blocks(opened, outputs, callback)
    else:
        outcome, written = _in_memory(opened, outputs, callback)
    result, header = outcome.result, opened.header
    clipped = (f"{written.clipped:,} values were clipped to fit the stored type; see --dtype",)
    return FileReport(
        input=opened.source.path,
        output=written.paths[0],
        shape=tuple(header.data.shape),
        axes=header.axes,
        method=result.method,
        noise=outcome.noise,
        penalty=outcome.penalty,
        channels=outcome.channels,
        sigma=result.sigma,
        weight=result.weight,
        gap=result.gap,
        iterations=result.iterations,
        converged=result.converged,
        clipped=written.clipped,
        seconds=round(time.perf_counter() - start, 4),
        written=written.paths,
        notes=(*outcome.messages, *written.notes, *clipped * bool(written.clipped)),
    )


def _in_memory(opened: Input, outputs: Outputs, callback: Callback | None) -> tuple[Outcome, Written]:
    image, dtype = opened.read(), opened.choices.dtype
    check_writable(outputs.image, image, dtype)  # some refusals depend on the values
    array, options, notes = interpret(image, opened.choices, lenient=opened.lenient)
    with about(image.path):
        outcome = run(array, replace(options, callback=callback), always_sigma=True)
    denoised = outcome.result.image
    written = write(outputs.image, denoised, like=image, dtype=dtype)
    if outputs.residual is not None:
        residual = write_residual(outputs.residual, image, denoised)
        written = Written(written.paths + residual.paths, written.clipped, written.notes + residual.notes)
    if outputs.preview is not None:
        from ._sheet import write_preview

        write_preview(outputs.preview, image, denoised)
        written = replace(written, paths=(*written.paths, outputs.preview))
    notes += (*outcome.notes, *_too_faint(image, outcome, opened.choices), *_rounded_away(image, dtype))
    return replace(outcome, notes=notes), written


def _rounded_away(image: ImageFile, dtype: str | None) -> tuple[str, ...]:
    """Other tools rescale when they convert to integers, so a user may expect it."""
    if dtype is None or np.dtype(dtype).kind not in "iu" or image.data.dtype.kind != "f":
        return ()
    if image._extras.scaling and np.can_cast(image.stored_dtype, dtype):  # its slope may be kept
        return ()
    low, high = (float(extreme.reduce(image.data, axis=None)) for extreme in (np.fmin, np.fmax))
    if not 0 < high - low < 2:
        return ()
    return (
        f"values are not rescaled, so {dtype} keeps almost nothing of {low:.3g} to {high:.3g}; drop --dtype",
    )


def _too_faint(image: ImageFile, outcome: Outcome, choices: Choices) -> tuple[str, ...]:
    """Say why an output may look just like its input."""
    rounds = image.data.dtype.kind in "iu" and choices.dtype is None
    if rounds and choices.automatic and 0 < np.max(outcome.result.weight) < _FAINT_WEIGHT:
        return (
            "it has so little noise that rounding undoes most of the change; to smooth it anyway, give --weight",
        )
    return ()
