"""A run in progress, with its row in the widget."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tvdenoise.options import DEFAULTS

from ._parts import ProgressRow
from ._subject import Subject
from ._task import Task
from ._words import name_of

_STAGES = {
    "read": "reading",
    "weight": "choosing the weight",
    "solve": "denoising",
    "refine": "refining",
    "write": "writing",
}


class Run(ProgressRow):
    """In memory, or by blocks if there is a `store`."""

    def __init__(self, sources: list[Any], subject: Subject, residual: bool, store: Path | None) -> None:
        super().__init__(f"{name_of(sources)}: starting (the first run compiles the solver)")
        self.sources, self.subject = sources, subject
        self.gaps: dict[int, float] = {}
        self.tol = subject.choices.options.get("tol", DEFAULTS["tol"])

        def work(report: Callable[[Any], None]) -> Any:
            from .work import denoise, denoise_by_blocks

            if store is None:
                return denoise(subject, residual, report)
            return denoise_by_blocks(subject, store, report)

        self.task = Task(self, work)
        self.task.progressed.connect(self._advance)

    def _advance(self, reports: list[Any]) -> None:
        for report in reports:
            if report.gap is not None and 0 < report.gap < math.inf:
                self.gaps[report.iteration] = max(report.gap, self.gaps.get(report.iteration, 0.0))
        last = reports[-1]
        text = f"{name_of(self.sources)}: {_STAGES.get(last.stage, last.stage)}"
        self.show_progress(text, None if last.stage == "weight" else last.fraction)
