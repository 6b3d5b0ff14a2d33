"""Small pieces of both widgets."""

import math
from typing import Any

from qtpy.QtCore import QEvent, QPointF, QRectF, QSize, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import (
    QComboBox,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

ACCENT = "#2f9bff"
_LEAST_WIDTH = 330


class Panel(QWidget):
    """A column that scrolls, above one that stays in view. `shut` is called when it is closed."""

    def __init__(self) -> None:
        super().__init__()
        content, scroll = QWidget(), QScrollArea()
        self.column = QVBoxLayout(content)
        self.column.setContentsMargins(0, 0, 4, 0)
        scroll.setWidget(content)
        scroll.setWidgetResizable(True)
        scroll.setMinimumHeight(180)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.footer = QVBoxLayout(self)
        self.footer.addWidget(scroll, 1)
        self.setMinimumWidth(_LEAST_WIDTH)

    def shut(self) -> None:
        raise NotImplementedError

    def event(self, event: Any) -> bool:
        # napari closes a dock by taking the widget out of it, with no close event.
        kind = event.type()
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and self.parent() is None):
            self.shut()
        return super().event(event)


def form_layout(parent: QWidget | None = None) -> QFormLayout:
    form = QFormLayout(parent)
    form.setContentsMargins(0, 0, 0, 0)
    form.setVerticalSpacing(4)
    form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return form


def row(*widgets: QWidget) -> QWidget:
    """The first one takes the spare width."""
    holder = QWidget()
    layout = QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    for index, widget in enumerate(widgets):
        layout.addWidget(widget, int(index == 0))
    return holder


def tipped(widget: Any, tip: str) -> Any:
    widget.setToolTip(tip)
    return widget


def combo() -> QComboBox:
    """One that long entries do not widen."""
    box = QComboBox()
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(5)
    return box


class _Message(QLabel):
    def minimumSizeHint(self) -> QSize:
        """Room for every wrapped line, which a crowded dock would otherwise overlap."""
        return QSize(0, self.heightForWidth(_LEAST_WIDTH - 24))


def message_label() -> QLabel:
    label = _Message()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label


class ProgressRow(QWidget):
    def __init__(self, text: str) -> None:
        super().__init__()
        self.label, self.bar = message_label(), QProgressBar()
        self.cancel = tipped(QPushButton("Cancel"), "Stop this run.")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.label)
        layout.addWidget(row(self.bar, self.cancel))
        self.show_progress(text, None)

    def show_progress(self, text: str, fraction: float | None) -> None:
        self.label.setText(text)
        self.bar.setMaximum(0 if fraction is None else 100)
        self.bar.setValue(int(100 * (fraction or 0)))


class ConvergencePlot(QWidget):
    """The gap against the iteration, on a logarithmic axis, with the tolerance dashed."""

    def __init__(self) -> None:
        super().__init__()
        self.gaps: dict[int, float] = {}
        self._tol = 1e-4
        self.setFixedHeight(96)
        self.setToolTip("The duality gap by iteration; the worst of any frame or channel. Dashed: tol.")
        self.hide()

    def plot(self, gaps: dict[int, float], tol: float) -> None:
        self.gaps, self._tol = dict(sorted(gaps.items())), tol
        self.setVisible(len(gaps) > 1)
        self.update()

    def paintEvent(self, _: object) -> None:
        if len(self.gaps) < 2:
            return
        values, last = [*self.gaps.values(), self._tol], max(self.gaps)
        low, high = math.floor(math.log10(min(values))), math.floor(math.log10(max(values))) + 1
        line, margin = self.fontMetrics().height(), self.fontMetrics().horizontalAdvance("1e-10 ")
        area = QRectF(margin, line / 2, self.width() - margin - 2, self.height() - 1.5 * line - 6)

        def point(iteration: float, gap: float) -> QPointF:
            height = (math.log10(gap) - low) / (high - low)
            return QPointF(
                area.left() + area.width() * iteration / last, area.bottom() - area.height() * height
            )

        painter, ink = QPainter(self), self.palette().color(self.foregroundRole())
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(ink)
        for power in (low, high):
            painter.drawText(QPointF(0, point(0, 10.0**power).y() + line / 3), f"1e{power}")
        below = QRectF(area.left(), area.bottom() + 2, area.width(), line)
        painter.drawText(below, Qt.AlignmentFlag.AlignRight, f"gap over {last} iterations")
        painter.setPen(QColor("gray"))
        painter.drawRect(area)
        painter.setPen(QPen(ink, 1, Qt.PenStyle.DashLine))
        painter.drawLine(point(0, self._tol), point(last, self._tol))
        painter.setPen(QPen(QColor(ACCENT), 2))
        painter.drawPolyline(QPolygonF([point(*pair) for pair in self.gaps.items()]))
        painter.end()
