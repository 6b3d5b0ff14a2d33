"""The Denoise widget."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import napari
from napari.layers import Image, Labels
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QCheckBox, QFileDialog, QPushButton

from ._command import NeedsFolder, command_for
from ._form import OptionsForm
from ._layers import PREVIEW, add_result, summary
from ._parts import ConvergencePlot, Panel, combo, message_label, row, tipped
from ._preview import Preview
from ._runs import Run
from ._subject import Subject, chosen_letters, layer_spacing, letters_of, make_subject, pixels_of, roles
from ._task import Task, TooLarge, in_words, notify

_MAP_KINDS = {"mask": Labels, "confidence": Image, "sigma_map": Image}
_NO_LAYER = "Open an image, or try File > Open Sample > tvdenoise."


class DenoiseWidget(Panel):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        # napari hands plugins a proxy, whose layers are never identical to one another.
        self.viewer: Any = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.runs: list[Run] = []
        self._known: dict[int, Any] = {}  # the lists hold layers by id, since Qt would copy or unpack them
        self._emitters: list[tuple[Any, Any]] = []
        self._planned_for: object = None
        self._source: Any = None
        self.preview = Preview(self, self.viewer, self.subject)
        self._axis_count = 0
        self._after_removal = QTimer(self)
        self._after_removal.setSingleShot(True)
        self._after_removal.timeout.connect(self._tidy)
        self._build()
        self.preview.said.connect(self.status.setText)
        self.layer_box.currentIndexChanged.connect(self._layer_chosen)
        self.form.changed.connect(self._settings_changed)
        self.live.toggled.connect(self._update_preview)
        self._list_layers()

    def _build(self) -> None:
        self.form = OptionsForm(for_layers=True)
        self.layer_box = tipped(combo(), "The image layer to denoise.")
        self.form.front.insertRow(0, "layer", self.layer_box)
        self.live = tipped(QCheckBox("live preview"), "Denoise what is in view whenever anything changes.")
        self.live.setChecked(True)
        self.residual = tipped(QCheckBox("residual layer"), "Also add what was removed, as a hidden layer.")
        self.run_button = tipped(QPushButton("Denoise"), "Denoise the whole layer into a new one.")
        self.copy_button = tipped(QPushButton("Copy command"), "Copy the command line that does the same.")
        self.store_button = tipped(
            QPushButton("Denoise into a Zarr store…"),
            "Work block by block on disk, and open the result lazily.",
        )
        self.store_button.hide()
        self.run_button.clicked.connect(lambda: self.start())
        self.copy_button.clicked.connect(lambda: self.copy_command())
        self.store_button.clicked.connect(self._choose_store)
        self.status, self.plot = message_label(), ConvergencePlot()
        self.form.front.addRow(row(self.live, self.residual))
        self.form.front.addRow(row(self.run_button, self.copy_button))
        self.column.addWidget(self.form)
        self.column.addStretch()
        for widget in (self.status, self.store_button, self.plot):
            self.footer.addWidget(widget)

    # Following the viewer

    def _listen(self) -> None:
        self._stop_listening()
        layers, dims = self.viewer.layers, self.viewer.dims.events
        self._emitters = [(layers.events.inserted, self._list_layers), (layers.events.removed, self._removed)]
        self._emitters += [
            (event, self.preview.view_changed) for event in (dims.point, dims.order, dims.ndisplay)
        ]
        for layer in self._known.values():
            events = layer.events
            self._emitters.append((events.name, self._list_layers))
            edits = [events.data, events.scale, *([events.paint] if isinstance(layer, Labels) else [])]
            self._emitters += [(event, self._layer_edited) for event in edits]
        for emitter, callback in self._emitters:
            emitter.connect(callback)

    def _stop_listening(self) -> None:
        for emitter, callback in self._emitters:
            emitter.disconnect(callback)
        self._emitters = []

    def _removed(self, _: object) -> None:
        self._after_removal.start(0)  # later, since napari may still be changing its list

    def _tidy(self) -> None:
        """Deleting the preview, and not its source with it, turns it off."""
        layers, shown = self.viewer.layers, self.preview.layer
        if shown is not None and shown not in layers and self._source in layers:
            self.live.setChecked(False)
        self._list_layers()

    def _list_layers(self, event: Any = None) -> None:
        if PREVIEW in getattr(getattr(event, "value", None), "metadata", ()):
            return
        layers = [one for one in self.viewer.layers if isinstance(one, Image | Labels)]
        self._known = {id(one): one for one in layers if PREVIEW not in one.metadata}
        self._listen()
        self._fill(self.layer_box, Image, first=0, fallback=id(self.viewer.layers.selection.active))
        for name, kind in _MAP_KINDS.items():
            self._fill(self.form.controls[name], kind, first=1, fallback=None)
        self._layer_chosen()

    def _fill(self, box: Any, kind: type[Any], first: int, fallback: int | None) -> None:
        chosen = box.currentData()
        box.blockSignals(True)
        while box.count() > first:
            box.removeItem(first)
        for key, layer in self._known.items():
            if isinstance(layer, kind):
                box.addItem(layer.name, str(key))
        found = box.findData(chosen) if chosen else -1
        box.setCurrentIndex(found if found >= 0 else max(box.findData(str(fallback)), 0))
        box.blockSignals(False)

    def _layer_chosen(self, *_: object) -> None:
        source = self._known.get(int(self.layer_box.currentData() or 0))
        if source is not self._source:
            self._source, self._planned_for = source, None
            self.store_button.hide()
            self.status.clear()
            self._offer_axes()
        for button in (self.run_button, self.copy_button):
            button.setEnabled(source is not None)
        if source is None:
            self.status.setText(_NO_LAYER)
        self._settings_changed(by_user=False)

    def _layer_edited(self, event: Any) -> None:
        maps = [self.form.value(name) for name in _MAP_KINDS]
        if event.source is self._source and len(letters_of(self._source)) != self._axis_count:
            self._offer_axes()
        if event.source is self._source or str(id(event.source)) in maps:
            self._planned_for = None
            self._settings_changed(by_user=False)

    def _offer_axes(self) -> None:
        """Fill in the roles of the axes, as far as the layer tells them."""
        letters = "" if self._source is None else letters_of(self._source)
        (channel, batch), controls = roles(letters), self.form.controls
        self._axis_count = len(letters)
        self.form.blockSignals(True)
        controls["channel_axis"].clear()
        if not (letters and self._source.rgb):
            controls["channel_axis"].addItem("none", None)
        for axis in range(len(letters)):
            if axis == channel or not self._source.rgb:
                controls["channel_axis"].addItem(
                    f"{axis} (length {pixels_of(self._source).shape[axis]})", axis
                )
        controls["channel_axis"].setCurrentIndex(
            0 if channel is None else controls["channel_axis"].findData(channel)
        )
        controls["batch_axes"].setText(", ".join(map(str, batch)))
        controls["spacing"].clear()
        self.form.blockSignals(False)

    def _settings_changed(self, by_user: bool = True) -> None:
        letters, spacing = "", "from the layer's scale"
        if self._source is not None:
            with suppress(ValueError):  # the preview and the run say what is wrong
                channel, batch = self.form.value("channel_axis"), self.form.value("batch_axes")
                letters = chosen_letters(self._source, channel, batch or ())
                spacing = ", ".join(f"{size:.4g}" for size in layer_spacing(self._source, letters))
        self.form.controls["spacing"].setPlaceholderText(spacing)
        self.form.rule_out({name for name, a in (("channels", "C"), ("slicewise", "Z")) if a not in letters})
        if by_user or self._planned_for is None or self._planned_for != self._plan_key():
            self._update_preview()

    def _plan_key(self) -> object:
        try:
            return {name: value for name, value in self.form.values().items() if name != "strength"}
        except ValueError as error:
            return str(error)

    def _update_preview(self, *_: object) -> None:
        if self._source is None or not self.live.isChecked() or not self.isVisible():
            self.preview.clear()
            if "preview:" in self.status.text().lower():
                self.status.clear()
            self._planned_for = self._plan_key()
            return
        before, self._planned_for = self._planned_for, self._plan_key()
        self.plot.hide()
        self.preview.show(
            self._source, self.form.controls["strength"].value(), replan=before != self._planned_for
        )

    def showEvent(self, event: Any) -> None:
        if not event.spontaneous():
            self._planned_for = None
            self._list_layers()

    def hideEvent(self, event: Any) -> None:
        if not event.spontaneous():
            self.preview.clear()

    def shut(self) -> None:
        self._stop_listening()
        self._after_removal.stop()
        self.preview.clear()
        for run in list(self.runs):
            self._end(run)

    # Running

    def subject(self) -> Subject:
        if self._source is None:
            raise ValueError("there is no image layer to denoise; open one first")
        values = self.form.values()
        maps = {name: values.get(name) for name in ("mask", "confidence", "sigma")}
        layers = {name: self._known[int(key)] for name, key in maps.items() if isinstance(key, str)}
        return make_subject(self._source, values | layers)

    def start(self, store: Path | None = None) -> None:
        try:
            run = Run(self._source, self.subject(), self.residual.isChecked(), store)
        except ValueError as error:
            self._fail(error)
            return
        if self.preview.layer is None:  # one that is shown stays until the result is there
            self.preview.clear()
        self.status.clear()
        self.runs.append(run)
        self.footer.insertWidget(1, run)
        run.cancel.clicked.connect(lambda: self._cancel(run))
        run.task.progressed.connect(
            lambda _: self.plot.plot(run.gaps, run.tol) if run is self.runs[-1] else None
        )
        run.task.succeeded.connect(lambda finished: self._finish(run, finished))
        run.task.failed.connect(lambda error: self._fail(error, run))

    def _end(self, run: Run) -> None:
        run.task.cancel()
        self.runs.remove(run)
        run.hide()
        run.deleteLater()

    def _cancel(self, run: Run) -> None:
        self._end(run)
        self.plot.hide()
        self.status.setText(f"{run.source.name}: cancelled.")

    def _finish(self, run: Run, finished: Any) -> None:
        self._end(run)
        if run.source is self._source:
            self.preview.clear()  # it returns with the next change of a setting
        layer = add_result(self.viewer, run.source, run.subject, finished)
        notes = [in_words(ValueError(note[0].upper() + note[1:])) for note in finished.result._messages]
        self.status.setText(
            "\n".join([f"{layer.name}, by {finished.result.method}", summary(finished), *notes])
        )
        self.plot.plot(run.gaps, run.tol)

    def _fail(self, error: Exception, run: Run | None = None) -> None:
        if run is not None:
            self._end(run)
            if isinstance(error, TooLarge):
                error = TooLarge(f"{run.source.name} {error}. Denoise it into a Zarr store instead.")
                self.store_button.show()
        self.status.setText(notify(error))

    def _choose_store(self) -> None:
        name = f"{self._source.name}_denoised.ome.zarr"
        path, _ = QFileDialog.getSaveFileName(self, "Name a new Zarr store", name, "Zarr (*.zarr)")
        if path:
            self.start(Path(path if path.endswith(".zarr") else f"{path}.ome.zarr"))

    def copy_command(self, folder: Path | None = None) -> None:
        try:
            subject, name = self.subject(), self._source.name
        except ValueError as error:
            self._fail(error)
            return
        task = Task(self, lambda _: command_for(subject, name, folder))
        task.succeeded.connect(self._copy)
        task.failed.connect(self._not_copied)

    def _copy(self, command: str) -> None:
        QApplication.clipboard().setText(command)
        self.status.setText("The command is on the clipboard.")
        self.status.setToolTip(command)

    def _not_copied(self, error: Exception) -> None:
        if not isinstance(error, NeedsFolder):
            self._fail(error)
        elif folder := QFileDialog.getExistingDirectory(
            self, f"The command needs a file: save the {error} in"
        ):
            self.copy_command(Path(folder))
