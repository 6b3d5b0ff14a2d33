"""Which of a run's notes reach the terminal. `--json` and a batch's report hold them all.

A note is known by a phrase in it. One that is not listed here is a warning, so a new one is never hidden by oversight.
"""

from collections.abc import Iterable, Mapping

from ._console import say

# Nothing was lost or guessed, and there is nothing to do.
FACTS = (
    "overshot black or white",
    "background (",
    "are background, and stay as they are",
    "so brightness and colour each get a weight",
    "each channel is denoised apart",
    "so the preset's",
    "takes the place of the preset's",
    "written uncompressed, in place of",
    "compressed with deflate, which is lossless",
)
# Something may be gained by another run. The most pressing comes first.
ADVICE = (
    "; see --spacing",
    "; see --recursive",
    "; see --copy-others",
    "is a picture of the residual",
    "try --pool",
    "so little noise",
    "Noise is hard to tell from detail",
    "hot or dead pixels stand out",
)


def worth_saying(notes: Iterable[str]) -> tuple[list[str], str | None]:
    """Every warning, and the most pressing piece of advice."""
    notes = [note for note in dict.fromkeys(notes) if not any(phrase in note for phrase in FACTS)]
    advice = [note for phrase in ADVICE for note in notes if phrase in note]
    return [note for note in notes if note not in advice], next(iter(advice), None)


def say_notes(notes: Iterable[str], subjects: Mapping[str, str] | None = None) -> None:
    """`subjects` names the files that each note is about."""
    warnings, advice = worth_saying(notes)
    for kind, note in [*(("warning", warning) for warning in warnings), ("note", advice)]:
        if note is not None:
            say(f"{kind}: {subjects[note]}: {note}" if subjects else f"{kind}: {note}")
