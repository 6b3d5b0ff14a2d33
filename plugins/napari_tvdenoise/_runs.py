"""A run in progress, with its row in the widget."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tvdenoise.options import DEFAULTS

from ._parts import ProgressRow
from ._subject import Subject
from ._task import Task

_STAGES = {"read": "reading", "weight": "choosing the weight", "solve": "denoising", "write": "writing"}


class Run(ProgressRow):
    """In memory, or by blocks if there is a `store`."""

    def __init__(self, source: Any, subject: Subject, residual: bool, store: Path | None) -> None:
        super().__init__(f"{source.name}: starting (the first run compiles the solver)")
        self.source, self.subject = source, subject
        self.gaps: dict[int, float] = {}
        self.tol = subject.choices.options.get("tol", DEFAULTS["tol"])

        def work(report: Callable[[Any], None]) -> Any:
            from ._work import denoise, denoise_by_blocks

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
        text = f"{self.source.name}: {_STAGES.get(last.stage, last.stage)}"
        self.show_progress(text, None if last.stage == "weight" else last.fraction)
