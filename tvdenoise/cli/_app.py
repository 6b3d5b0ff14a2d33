"""The commands, and how their failures become a line and an exit status."""

import os
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from .. import __version__
from ..jobs import EXPECTED, Misuse, explain
from . import _batch, _compare, _denoise, _info, _view
from ._console import say


class _PlainHelp:
    """Some releases of typer show `--help` as taking a `<bool>`."""

    def get_help_option(self, ctx: Any) -> Any:
        option = super().get_help_option(ctx)  # type: ignore[misc]
        option.metavar = ""
        return option


class _Command(_PlainHelp, TyperCommand):
    pass


class _Group(_PlainHelp, TyperGroup):
    pass


app = typer.Typer(cls=_Group, add_completion=False, context_settings={"help_option_names": ["--help", "-h"]})
for _command in (_denoise.denoise, _batch.batch, _compare.compare, _info.info, _view.view):
    app.command(cls=_Command)(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"tvdenoise {__version__}")
        raise typer.Exit


@app.callback()
def _tvdenoise(
    version: Annotated[
        bool,
        typer.Option(
            "--version", metavar="", callback=_show_version, is_eager=True, help="Show the version."
        ),
    ] = False,
) -> None:
    """Total-variation denoising of images and volumes. Start with: tvdenoise denoise FILE"""


def run(arguments: Sequence[str]) -> int:
    """The exit status: 0 when done, 1 when an input failed, 2 for wrong usage, 130 when interrupted."""
    try:
        status = app(list(arguments) or ["--help"], prog_name="tvdenoise", standalone_mode=False)
        sys.stdout.flush()
    except SystemExit as stop:  # typer's answer to a closed pipe
        return int(stop.code or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit would flush it again
        return 1
    except Exception as error:
        if os.environ.get("TVDENOISE_TRACEBACK"):
            raise
        if hasattr(error, "format_message"):  # the parser's; its classes move between typer's releases
            say(f"error: {error.format_message()}")
            return 2
        hint = "" if isinstance(error, EXPECTED) else " (a bug; set TVDENOISE_TRACEBACK=1 to see where)"
        say(f"error: {explain(error)}{hint}")
        return 2 if isinstance(error, Misuse) else 1
    return (status or 0) if arguments else 2
