"""What became of a batch: item by item, in a line, and as JSON."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ... import __version__
from .._report import as_json
from ._scan import Item, Scan

STATUSES = ("done", "skipped", "failed", "pending")
_NO_FIGURES = dict.fromkeys(("sigma", "weight", "gap", "seconds"))


@dataclass(frozen=True, slots=True)
class ItemReport:
    """`status` is "pending" for what a dry or cancelled run left to do."""

    item: Item
    status: str
    figures: dict[str, Any] = field(default_factory=dict)
    error: str | None = None


@dataclass(frozen=True)
class BatchProgress:
    finished: int
    total: int
    fraction: float  # files in work count in part
    latest: ItemReport | None  # set once for each item, as it ends


@dataclass(frozen=True)
class BatchReport:
    scan: Scan
    arguments: list[str]
    items: list[ItemReport]
    seconds: float
    path: Path | None = None  # where it was saved
    error: str | None = None  # or why it could not be
    copies: list[ItemReport] = field(default_factory=list)  # of the scan's other files, if asked for

    @property
    def counts(self) -> dict[str, int]:
        found = Counter(report.status for report in self.items)
        return {status: found[status] for status in STATUSES}

    @property
    def passed_over(self) -> int:
        """How many files were neither an image to denoise, nor to be copied."""
        return len(self.scan.others) - len(self.copies)

    @property
    def failures(self) -> int:
        return sum(one.status == "failed" for one in (*self.items, *self.copies))

    def summary(self) -> str:
        parts = [f"{count} {status}" for status, count in self.counts.items() if count]
        copies = Counter(one.status for one in self.copies)
        others = {
            "copied": copies["done"],
            "in place already": copies["skipped"],
            "not copied": copies["failed"],
            "to copy": copies["pending"],
            "passed over": self.passed_over,
        }
        parts += [f"{count} other file{'s' * (count > 1)} {what}" for what, count in others.items() if count]
        return ", ".join(parts)

    def to_json(self) -> str:
        items = [
            {
                "input": one.item.source.path,
                "series": one.item.source.label or None,
                "output": one.item.output,
            }
            | {"status": one.status, "error": one.error, **_NO_FIGURES, **one.figures}
            for one in self.items
        ]
        run = {"tvdenoise": __version__, "folder": self.scan.folder, "output": self.scan.output}
        totals = {"arguments": self.arguments, "seconds": self.seconds, "counts": self.counts}
        copies = [
            {
                "input": one.item.source.path,
                "output": one.item.output,
                "status": one.status,
                "error": one.error,
            }
            for one in self.copies
        ]
        others = {"ignored": self.scan.ignored, "passed_over": self.passed_over, "copies": copies}
        return as_json({**run, **totals, "items": items, **others})


def is_report(path: Path) -> bool:
    """Whether a batch wrote it, going by its content: the journal may have lost its last lines."""
    with suppress(OSError, ValueError, AttributeError):
        return json.loads(path.read_bytes()).keys() >= {"version", "tvdenoise", "counts", "items"}
    return False
