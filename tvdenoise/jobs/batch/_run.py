"""Denoise the items of a scan, several at a time, skipping what is already finished."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from ... import __version__
from ..._result import Progress
from ...io import (
    atomic_path,
    choose_source,
    find_sources,
    format_by_content,
    is_clutter,
    sweep_temporaries,
    witnessed,
)
from ...runtime import available_memory, map_threads, usable_cores
from .._choices import Choices
from .._errors import explain
from .._input import Input, Outputs, check_outputs, open_input
from .._names import require_free
from .._report import as_json, plain
from .._single import denoise_input
from ._journal import Journal, digest, stamp
from ._scan import REPORT, Item, Scan

STATUSES = ("done", "skipped", "failed", "pending")
_LARGE = 2_000_000  # values; from here on a file's own threads pay
_SHARED_BYTES = 1_000_000_000  # per two jobs, for the files in work; one that needs more runs alone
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

    @property
    def counts(self) -> dict[str, int]:
        found = Counter(report.status for report in self.items)
        return {status: found[status] for status in STATUSES}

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
        return as_json({**run, **totals, "items": items, "ignored": self.scan.ignored})


def run_batch(
    scan: Scan,
    choices: Choices,
    *,
    jobs: int | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    callback: Callable[[BatchProgress], object] | None = None,
    cancel: threading.Event | None = None,
) -> BatchReport:
    """An item's failure is in the report, not raised. `callback` is called from one thread at a time.

    Setting `cancel` stops the files in work and returns, with the rest pending.
    """
    start, path = time.perf_counter(), scan.output / REPORT
    batch = _Batch(
        scan, choices, jobs or usable_cores(), overwrite, dry_run, callback, cancel or threading.Event()
    )
    require_free([path], batch.may_replace)
    if not dry_run:
        scan.output.mkdir(parents=True, exist_ok=True)
        sweep_temporaries(scan.output, recursive=True)
        batch.journal.compact()
    items = map_threads(batch.process, range(len(scan.items)), batch.jobs)
    report = BatchReport(scan, choices.arguments(), items, round(time.perf_counter() - start, 3))
    if dry_run:
        return report
    try:
        with witnessed(batch.journal.wrote), atomic_path(path) as temporary:
            temporary.write_text(report.to_json() + "\n", encoding="utf-8")
    except OSError as error:
        return replace(report, error=explain(error))
    return replace(report, path=path)


def _digest_of(choices: Choices) -> str:
    """Of all that decides an output, other than its input."""
    maps = {name: choose_source(find_sources(path), None) for name, path in sorted(choices.map_files.items())}
    stamps = [(name, file.name, stamp(file)) for name, source in maps.items() for file in source.files]
    options = {name: choices.options[name] for name in sorted(choices.options) if name != "workers"}
    options |= {name: path.resolve() for name, path in choices.map_files.items()}
    return digest([__version__, *replace(choices, options=options).arguments(), *stamps])


class _Cancelled(Exception):
    pass


@dataclass
class _Batch:
    scan: Scan
    choices: Choices
    jobs: int
    overwrite: bool
    dry_run: bool
    callback: Callable[[BatchProgress], object] | None
    cancel: threading.Event

    def __post_init__(self) -> None:
        self.journal = Journal(self.scan.output)
        self._memory = Budget(min(available_memory() // 2, _SHARED_BYTES * max(1, self.jobs // 2)))
        self._lock, self._finished = threading.Lock(), 0
        self._in_work: dict[int, float] = {}
        self._settings = _digest_of(self.choices)

    def may_replace(self, path: Path) -> bool:
        return self.overwrite or self.journal.owns(path)

    def process(self, index: int) -> ItemReport:
        item = self.scan.items[index]
        try:
            self._stop_if_cancelled()
            report = self._attempt(index, item)
        except _Cancelled:
            return ItemReport(item, "pending")
        except Exception as error:  # whatever one file does, the rest go on
            report = ItemReport(item, "failed", error=explain(error))
        self._announce(index, 0.0, report)
        return report

    def _attempt(self, index: int, item: Item) -> ItemReport:
        if item.error is not None:
            raise ValueError(item.error)
        files = ((file.relative_to(self.scan.folder).as_posix(), stamp(file)) for file in item.source.files)
        recipe = digest([self._settings, item.source.series, *files])  # taken first: a later change must show
        if (figures := self.journal.figures(item.output, recipe)) is not None:
            return ItemReport(item, "skipped", figures)
        opened = open_input(item.source, self.choices, lenient=True)
        if self._holds_outdated_slices(item):
            if self.dry_run:
                return ItemReport(item, "pending")
            with atomic_path(item.output) as empty:
                empty.mkdir()
        check_outputs(opened, Outputs(item.output), self.may_replace)
        if self.dry_run:
            return ItemReport(item, "pending")

        def advance(progress: Progress) -> None:
            self._stop_if_cancelled()
            self._announce(index, progress.fraction if progress.stage == "solve" else 0.0)

        with self._memory.reserved(opened.bytes_needed), witnessed(self.journal.wrote):
            self._stop_if_cancelled()
            done = denoise_input(self._with_workers(opened, index), Outputs(item.output), advance)
        figures = {k: plain(v) for k, v in asdict(done).items() if k not in ("input", "output", "written")}
        self.journal.finish(item.output, recipe, done.written, figures)
        return ItemReport(item, "done", figures)

    def _holds_outdated_slices(self, item: Item) -> bool:
        """Whether the output is a series that a batch wrote, with files that the input no longer has."""
        if item.source.format != "DICOM" or not item.output.is_dir() or format_by_content(item.output):
            return False
        names = {path.name for path in item.output.iterdir() if not is_clutter(path)}
        return bool(names - {path.name for path in item.source.files}) and self.journal.owns(item.output)

    def _with_workers(self, opened: Input, index: int) -> Input:
        """Small files share the cores between them. A large one, and the last one, may use them all."""
        if "workers" in self.choices.options:
            return opened
        is_wide = math.prod(opened.header.data.shape) >= _LARGE or index == len(self.scan.items) - 1
        workers = max(1, usable_cores() // (1 if is_wide else min(self.jobs, len(self.scan.items))))
        return replace(opened, choices=opened.choices.changed(workers=workers))

    def _stop_if_cancelled(self) -> None:
        if self.cancel.is_set():
            raise _Cancelled

    def _announce(self, index: int, fraction: float, report: ItemReport | None = None) -> None:
        if self.callback is None:
            return
        with self._lock:
            self._in_work[index] = fraction
            if report is not None:
                self._finished += 1
                del self._in_work[index]
            total = len(self.scan.items)
            share = (self._finished + sum(self._in_work.values())) / total
            self.callback(BatchProgress(self._finished, total, share, report))


class Budget:
    """Bytes shared by threads, first come first served. Whoever wants more than all of them goes alone."""

    def __init__(self, total: int) -> None:
        self._total, self._used = total, 0
        self._turn, self._freed = threading.Lock(), threading.Condition()

    @contextmanager
    def reserved(self, count: int) -> Iterator[None]:
        with self._turn, self._freed:
            self._freed.wait_for(lambda: not self._used or self._used + count <= self._total)
            self._used += count
        try:
            yield
        finally:
            with self._freed:
                self._used -= count
                self._freed.notify_all()
