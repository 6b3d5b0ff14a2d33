"""The layout of `--help`: flags by section, and examples last."""

import textwrap

import click

from ._flags import RUNNING, SECTIONS

EXAMPLES = {
    "denoise": {
        "t1.nii.gz": "to t1_denoised.nii.gz",
        "cells.tif --preview check.png": "draws before and after",
        "photo.jpg --strength 1.5": "a smoother result",
        "dwi.nii.gz --pool": "frames help each other",
    },
    "batch": {
        "scans denoised": "a whole folder",
        "scans denoised -r --format tif": "subfolders too, as TIFF",
    },
    "compare": {"noisy.png --reference clean.png": "with PSNR and SSIM"},
    "info": {"t1.nii.gz": "axes, spacing, noise"},
}


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for section in SECTIONS:
            flags = [flag for flag in self.get_params(ctx) if getattr(flag, "section", RUNNING) == section]
            if rows := [
                row for flag in flags if isinstance(flag, click.Option) and (row := flag.get_help_record(ctx))
            ]:
                with formatter.section(section):
                    _write_flags(formatter, rows)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_examples(
            formatter, [(str(self.name), *row) for row in EXAMPLES.get(str(self.name), {}).items()]
        )


class Group(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """In their own order, and not cut short."""
        with formatter.section("Commands"):
            formatter.write_dl([(name, one.get_short_help_str(200)) for name, one in self.commands.items()])

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_examples(formatter, [(name, *next(iter(rows.items()))) for name, rows in EXAMPLES.items()])


def _write_flags(formatter: click.HelpFormatter, rows: list[tuple[str, str]]) -> None:
    """click's own list would break a name such as tree-approx at its hyphen."""
    column = max(len(names) for names, _ in rows)
    for names, text in rows:
        head = f"  {names:<{column}}  "
        lines = textwrap.wrap(
            text,
            formatter.width,
            initial_indent=head,
            subsequent_indent=" " * len(head),
            break_on_hyphens=False,
        )
        formatter.write("\n".join([*lines, ""]))


def _write_examples(formatter: click.HelpFormatter, rows: list[tuple[str, str, str]]) -> None:
    """Never wrapped, so that they can be copied."""
    calls = {f"tvdenoise {name} {arguments}": meaning for name, arguments, meaning in rows}
    if calls:
        with formatter.section("Examples"):
            for call, meaning in calls.items():
                formatter.write(f"  {call:<{max(map(len, calls))}}  # {meaning}\n")
