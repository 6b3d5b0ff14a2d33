"""The commands, and how their failures become a line and an exit status."""

import os
import sys
from collections.abc import Sequence

import click

from .. import __version__
from ..jobs import EXPECTED, Misuse, explain
from . import _batch, _compare, _denoise, _info, _view
from ._console import say
from ._help import Command, Group


@click.group(cls=Group, context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110})
@click.version_option(__version__, message="tvdenoise %(version)s", default=False, help="Show the version.")
def app() -> None:
    """Total-variation denoising of images and volumes. Start with: tvdenoise denoise FILE"""


for _command in (_denoise.denoise, _batch.batch, _compare.compare, _info.info, _view.view):
    app.command(cls=Command)(_command)


def run(arguments: Sequence[str]) -> int:
    """The exit status: 0 when done, 1 when an input failed, 2 for wrong usage, 130 when interrupted."""
    try:
        status = app(list(arguments) or ["--help"], prog_name="tvdenoise", standalone_mode=False)
        sys.stdout.flush()
    except SystemExit as stop:  # click's answer to a closed pipe
        return int(stop.code or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit would flush it again
        return 1
    except Exception as error:
        if os.environ.get("TVDENOISE_TRACEBACK"):
            raise
        if isinstance(error, click.ClickException):
            say(f"error: {error.format_message()}")
            return 2
        hint = "" if isinstance(error, EXPECTED) else " (a bug; set TVDENOISE_TRACEBACK=1 to see where)"
        say(f"error: {explain(error)}{hint}")
        return 2 if isinstance(error, Misuse) else 1
    return (status or 0) if arguments else 2
