"""tvdenoise batch"""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..jobs import Choices, Misuse
from ._console import printable, progress_bar, say
from ._flags import ALL, EVERYDAY, FILES, PATH, RUNNING, json_flag, option, quiet_flag, with_choices
from ._notes import say_notes

if TYPE_CHECKING:
    from ..jobs.batch import BatchProgress, BatchReport, ItemReport


@click.argument("folder", type=PATH)
@click.argument("output", type=PATH)
@option("--recursive -r", "", EVERYDAY, "Also the folders within.")
@option("--pattern", "GLOB", EVERYDAY, "Only names like this, such as '*.tif'. Repeatable.", multiple=True)
@option("--format", "EXT", EVERYDAY, "Convert, to tif or nii.gz for instance. Default: each input's.")
@with_choices([name for name in ALL if name != "series"])
@option("--copy-others", "", FILES, "Copy the files that are not denoised, as for a BIDS tree.")
@option("--overwrite", "", FILES, "Also replace files that no batch wrote, or that were edited since.")
@option("--jobs", "N", RUNNING, "Files at a time. Default: one per core.", type=int)
@option("--dry-run", "", RUNNING, "List what would be done, and write nothing.")
@json_flag
@quiet_flag
def batch(
    folder: Path,
    output: Path,
    *,
    choices: Choices,
    recursive: bool,
    pattern: tuple[str, ...],
    format: str | None,
    copy_others: bool,
    overwrite: bool,
    jobs: int | None,
    dry_run: bool,
    json: bool,
    quiet: bool,
) -> None:
    """Denoise a folder. A rerun skips what is finished, and redoes what has changed.

    OUTPUT is the folder for the results and the report.
    """
    if jobs is not None and jobs < 1:
        raise Misuse(f"--jobs must be at least 1; got {jobs}")
    with progress_bar("looking for images", quiet) as show:
        from ..jobs.batch import run_batch, scan

        def follow(progress: "BatchProgress") -> None:
            if progress.latest is not None and progress.latest.error is not None:
                say(f"error: {_failure(progress.latest)}")
            show("denoising", progress.fraction, f"{progress.finished} of {progress.total}")

        found = scan(
            folder,
            output,
            recursive=recursive,
            patterns=pattern,
            format=format,
            maps=choices.map_files.values(),
        )
        if not found.items:
            hint = "" if recursive or not any(p.is_dir() for p in found.ignored) else "; try --recursive"
            raise ValueError(f"{folder}: holds no images{' that match --pattern' * bool(pattern)}{hint}")
        report = run_batch(
            found,
            choices,
            jobs=jobs,
            overwrite=overwrite,
            dry_run=dry_run,
            copy_others=copy_others,
            callback=follow,
        )
    _print(report, dry_run, json, quiet, recursive)
    if report.error or report.failures:
        raise click.exceptions.Exit(1)


def _failure(report: "ItemReport") -> str:
    name, error = str(report.item.source.path), str(report.error)
    return error if error.startswith(name) else f"{name}: {error}"


def _print(report: "BatchReport", dry_run: bool, json: bool, quiet: bool, recursive: bool) -> None:
    if json:
        print(report.to_json())
    elif dry_run:
        for one in (*report.items, *report.copies):
            print(printable(f"{one.status:<8} {one.item.source.path} -> {one.item.output}"), flush=True)
    if report.error:
        say(f"error: {report.error}")
    if not quiet:
        subjects = _subjects_of_notes(report, recursive)
        say_notes(list(subjects), subjects)
        ending = "; nothing was written" if dry_run else f" in {report.seconds:.1f} s"
        say(report.summary() + ending + f"; the report is {report.path}" * bool(report.path))


def _subjects_of_notes(report: "BatchReport", recursive: bool) -> dict[str, str]:
    """Each note once, and the files that it is about. The first stands for those with other figures."""
    kinds: dict[str, tuple[str, list[Path]]] = {}
    for one in report.items:
        for note in one.figures["notes"] if one.status == "done" else ():
            kinds.setdefault(re.sub(r"\d[\d,.]*", "", note), (note, []))[1].append(one.item.source.path)
    files = [item.source.path for item in report.scan.others] if report.passed_over else []
    folders = [path for path in report.scan.ignored if path.is_dir() and not recursive]
    notes = [
        *kinds.values(),
        ("passed over, as no image or left out by --pattern; see --copy-others", files),
        ("not entered, as a subfolder or a batch's OUTPUT; see --recursive", folders),
    ]
    return {
        note: f"{paths[0]}" + f" (and {len(paths) - 1} more like it)" * (len(paths) > 1)
        for note, paths in notes
        if paths
    }
