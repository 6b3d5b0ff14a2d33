"""One pixel's course over the pooled frames."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from .._parts import ACCENT


@dataclass(frozen=True, eq=False)
class Course:
    pixel: tuple[int, ...]
    frame: int  # the one in view
    noisy: Any  # a row for each frame, a column for each channel
    denoised: Any


class CoursePlot(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.course: Course | None = None
        self.setFixedHeight(110)
        self.setToolTip("The pixel under the pointer, frame by frame: grey before, blue after.")
        self.hide()

    def plot(self, course: Course | None) -> None:
        self.course = course
        self.setVisible(course is not None)
        self.update()

    def paintEvent(self, _: object) -> None:
        course = self.course
        if course is None or not np.isfinite(course.noisy).any():
            return
        values = np.concatenate([course.noisy, course.denoised])
        low, high = (float(extreme(values[np.isfinite(values)])) for extreme in (np.min, np.max))
        line, margin = self.fontMetrics().height(), self.fontMetrics().horizontalAdvance("-0.0000 ")
        area = QRectF(margin, line / 2, self.width() - margin - 2, self.height() - 1.5 * line - 6)
        last = max(len(course.noisy) - 1, 1)

        def point(frame: int, value: float) -> QPointF:
            height = (value - low) / (high - low or 1.0)
            return QPointF(area.left() + area.width() * frame / last, area.bottom() - area.height() * height)

        painter, ink = QPainter(self), self.palette().color(self.foregroundRole())
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(ink)
        for value in (low, high):
            painter.drawText(QPointF(0, point(0, value).y() + line / 3), f"{value:.4g}")
        below = QRectF(0, area.bottom() + 2, area.right(), line)
        painter.drawText(below, Qt.AlignmentFlag.AlignRight, f"pixel {course.pixel} over {last + 1} frames")
        painter.setPen(QPen(ink, 1, Qt.PenStyle.DashLine))
        painter.drawLine(point(course.frame, low), point(course.frame, high))
        for curves, pen in (
            (course.noisy, QPen(QColor("gray"), 1)),
            (course.denoised, QPen(QColor(ACCENT), 2)),
        ):
            painter.setPen(pen)
            for curve in curves.T.tolist():
                painter.drawPolyline(
                    QPolygonF([point(*pair) for pair in enumerate(curve) if np.isfinite(pair[1])])
                )
        painter.end()
