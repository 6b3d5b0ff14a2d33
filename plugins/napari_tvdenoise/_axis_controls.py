"""The controls that say what a layer's axes are, and the question where nothing tells."""

from contextlib import suppress
from typing import Any

from qtpy.QtWidgets import QHBoxLayout, QPushButton, QVBoxLayout, QWidget

from ._arrays import pixels_of
from ._form import OptionsForm
from ._letters import roles, with_roles
from ._parts import message_label, tipped
from ._subject import axis_in_doubt, layer_spacing, letters_of

_ANSWERS = {
    "channels": ("C", "Never smooth across it."),
    "depth": ("Z", "Smooth across it, as across the other axes of space."),
    "time": ("T", "Denoise each frame on its own."),
}


class AxisQuestion(QWidget):
    """The answer becomes the axis's label, so that it holds for the result and for saving too."""

    def __init__(self) -> None:
        super().__init__()
        self.label, self.buttons = message_label(), {}
        self._layer: Any = None
        self.axis: int | None = None
        column, answers = QVBoxLayout(self), QHBoxLayout()
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self.label)
        column.addLayout(answers)
        for text, (letter, tip) in _ANSWERS.items():
            button = self.buttons[text] = tipped(QPushButton(text), tip)
            button.clicked.connect(lambda _=False, letter=letter: self._answer(letter))
            answers.addWidget(button)
        self.hide()

    def ask_about(self, layer: Any) -> None:
        self._layer, self.axis = layer, None if layer is None else axis_in_doubt(layer)
        self.setVisible(self.axis is not None)
        if self.axis is not None:
            length = pixels_of(layer).shape[self.axis]
            self.label.setText(f"Axis {self.axis} of {layer.name} has only {length} entries. What are they?")

    def _answer(self, letter: str) -> None:
        labels = self._layer.axis_labels
        self._layer.axis_labels = tuple(letter if a == self.axis else label for a, label in enumerate(labels))


def offer_axes(form: OptionsForm, layer: Any) -> None:
    """Fill in the roles of the axes, as far as the layer tells them."""
    letters = "" if layer is None else letters_of(layer)
    (channel, batch), controls = roles(letters), form.controls
    every, is_rgb = range(len(letters)), bool(letters and layer.rgb)
    poolable = [axis for axis in every if axis != channel and (axis in batch or letters[axis] == "Z")]
    form.blockSignals(True)
    for name, axes in (
        ("channel_axis", [channel] if is_rgb else [None, *every]),
        ("pool_axis", [None, *poolable]),
    ):
        controls[name].clear()
        for axis in axes:
            text = (
                "none" if axis is None else f"{axis} ({letters[axis]}, length {pixels_of(layer).shape[axis]})"
            )
            controls[name].addItem(text, axis)
    controls["channel_axis"].setCurrentIndex(
        0 if channel is None else controls["channel_axis"].findData(channel)
    )
    controls["batch_axes"].setText(", ".join(map(str, batch)))
    controls["spacing"].clear()
    form.blockSignals(False)


def adapt_to_axes(form: OptionsForm, layers: list[Any]) -> bool:
    """Show the spacing and disable what has no use. Returns whether the user has changed the axes' roles."""
    letters, spacing, is_changed = "", "from the layer's scale", False
    if layers:
        with suppress(ValueError):  # the preview and the run say what is wrong
            own, pool, is_changed = letters_of(layers[0]), form.value("pool_axis"), True
            batch = (*(form.value("batch_axes") or ()), *(() if pool is None else (pool,)))
            letters = with_roles(own, form.value("channel_axis"), batch)
            is_changed = letters != own
            spacing = ", ".join(f"{size:.4g}" for size in layer_spacing(layers[0], letters))
    form.controls["spacing"].setPlaceholderText(spacing)
    has_use = {
        "channels": "C" in letters or len(layers) > 1,
        "slicewise": "Z" in letters,
        "pool_axis": form.controls["pool_axis"].count() > 1,
    }
    form.rule_out({name for name, is_useful in has_use.items() if not is_useful})
    return is_changed
