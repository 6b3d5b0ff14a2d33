"""The live preview: a small layer over what is in view, denoised again whenever anything changes."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QObject, Qt, QTimer, Signal

from ._layers import GEOMETRY, LOOK, PREVIEW, like, shifted_affine, summary
from ._subject import Subject, pixels_of
from ._task import Task, in_words

DEBOUNCE_MS = 40
_WATCH_MS = 100
_WIDEST = {1: 1024, 2: 1024, 3: 128}  # pixels along each displayed axis, by their number


class Preview(QObject):
    said = Signal(str)
    refreshed = Signal()

    def __init__(self, parent: QObject, viewer: Any, subject: Callable[[], Subject]) -> None:
        super().__init__(parent)
        self._viewer, self._subject = viewer, subject
        self.layer: Any = None
        self._source: Any = None
        self._task: Task | None = None
        self._previewer: Any = None
        self._is_planning = False
        self._strength = 1.0
        self._box: tuple[slice, ...] = ()
        self.debounce, self._watch = QTimer(self), QTimer(self)
        self.debounce.setSingleShot(True)
        self.debounce.setTimerType(Qt.TimerType.PreciseTimer)
        self.debounce.timeout.connect(self._start)
        # One look now and then serves for panning, zooming, resizing, and the source's colours and place.
        self._watch.timeout.connect(self.follow_view)

    def show(self, source: Any, strength: float, *, replan: bool) -> None:
        """Without `replan`, σ and the automatic weight stay as they were found."""
        if source is not self._source:
            self.clear()
        elif replan:
            self._cancel()
            self._previewer = None
        self._source, self._strength = source, strength
        self._watch.start(_WATCH_MS)
        self._schedule()

    def clear(self) -> None:
        self._cancel()
        self.debounce.stop()
        self._watch.stop()
        self._source = self._previewer = None
        self._remove_layer()

    def view_changed(self, *_: object) -> None:
        """Look soon, but not now: napari sends its events while the axes are half changed."""
        if self._source is not None:
            self._watch.start(0)

    def follow_view(self) -> None:
        if self._watch.isActive():
            self._watch.start(_WATCH_MS)
        if self._source is None or self._source not in self._viewer.layers:
            return
        if visible_box(self._viewer, self._source) != self._box:
            self._schedule()
        elif self.layer is not None:
            self._match_source()

    def _schedule(self) -> None:
        self._box = visible_box(self._viewer, self._source)
        if not self._is_planning:  # the plan serves whatever comes next
            self._cancel()
            self.debounce.start(DEBOUNCE_MS)

    def _cancel(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._task, self._is_planning = None, False

    def _start(self) -> None:
        previewer, box, strength = self._previewer, self._box, self._strength
        if previewer is None:
            self._plan()
        elif box:
            self._launch(lambda report: previewer.denoise(box, strength, report), self._display)
        else:
            self.said.emit("Preview: the layer is out of view.")

    def _plan(self) -> None:
        try:
            subject = self._subject()
        except ValueError as error:
            self._fail(error)
            return

        def plan(report: Callable[[Any], None]) -> Any:
            from ._work import Previewer

            return Previewer(subject, report)

        self.said.emit("Preview: measuring the noise…")
        self._launch(plan, self._planned)
        self._is_planning = True

    def _launch(self, work: Callable[[Any], Any], then: Callable[[Any], None]) -> None:
        self._task = Task(self, work)
        self._task.succeeded.connect(then)
        self._task.failed.connect(self._fail)

    def _planned(self, previewer: Any) -> None:
        self._task, self._previewer, self._is_planning = None, previewer, False
        self._start()

    def _fail(self, error: Exception) -> None:
        """In the widget, not as a notification: half-typed settings would raise one at each key."""
        self._task, self._is_planning = None, False
        self._remove_layer()
        self.said.emit(f"No preview: {in_words(error)}")

    def _display(self, finished: Any) -> None:
        self._task, source = None, self._source
        if self.layer is not None and (self.layer.ndim, self.layer.rgb) != (source.ndim, source.rgb):
            self._remove_layer()
        if self.layer is None:
            selected = list(self._viewer.layers.selection)
            # Added to its source, the preview would double the brightness.
            look = like(source) | {"blending": "translucent_no_depth", "affine": self._affine()}
            self.layer = Image(finished.data, name="preview", metadata={PREVIEW: True}, **look)
            images = [index for index, one in enumerate(self._viewer.layers) if isinstance(one, Image)]
            self._viewer.layers.insert(
                max(images, default=-1) + 1, self.layer
            )  # under any mask being painted
            self._viewer.layers.selection = selected
        else:
            self.layer.data = finished.data
            self._match_source()
        sampled = "\nThe weight is from the middle of the layer." * self._previewer.is_sampled
        self.said.emit(f"Preview: {summary(finished)}{sampled}")
        self.refreshed.emit()

    def _affine(self) -> Any:
        return shifted_affine(self._source, [part.start for part in self._box[: self._source.ndim]])

    def _match_source(self) -> None:
        if self._task is not None or self.debounce.isActive() or not self._box:
            return  # the layer still holds another box
        for name in (*LOOK, *GEOMETRY):
            wanted, present = getattr(self._source, name), getattr(self.layer, name)
            if wanted is not present and not np.all(wanted == present):
                setattr(self.layer, name, wanted)
        if not np.array_equal(affine := self._affine(), self.layer.affine.affine_matrix):
            self.layer.affine = affine

    def _remove_layer(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._viewer.layers:
            # napari flushes the pending OpenGL commands here, into whichever context is current. After a
            # dock has moved that is not the canvas's: the other layers lose data, and the next draw crashes.
            with suppress(AttributeError, RuntimeError):
                self._viewer.window._qt_viewer.canvas.native.makeCurrent()
            self._viewer.layers.remove(layer)


def visible_box(viewer: Any, layer: Any) -> tuple[slice, ...]:
    """The pixels of level 0 that are in view, or the middle of them if they are many. Empty if there are none."""
    missing = viewer.dims.ndim - layer.ndim
    displayed = [axis - missing for axis in viewer.dims.displayed if axis >= missing]
    point = np.round(_in_pixels(viewer, layer, viewer.dims.point))
    corners = np.round([_in_pixels(viewer, layer, corner) for corner in _canvas_corners(viewer)])
    box = []
    for axis, size in enumerate(pixels_of(layer).shape[: layer.ndim]):
        start, stop = point[axis], point[axis] + 1
        if axis in displayed:
            start, stop = 0, size
            if len(corners):
                start, stop = max(corners[:, axis].min(), 0), min(corners[:, axis].max() + 1, size)
            excess = max(stop - start - _WIDEST[len(displayed)], 0)
            start, stop = start + excess // 2, stop - (excess - excess // 2)
        if not 0 <= start < stop <= size:
            return ()
        box.append(slice(int(start), int(stop)))
    return (*box, *[slice(0, 3)] * layer.rgb)


def _canvas_corners(viewer: Any) -> list[Any]:
    """In the world; none in 3D. A layer's own `corner_pixels` lag behind, and never shrink if it is multiscale."""
    if len(viewer.dims.displayed) != 2:
        return []
    camera = viewer.scene.camera
    reach = np.divide(viewer.canvas.size, 2 * camera.zoom)
    corners = np.tile(np.asarray(viewer.dims.point, float), (4, 1))
    corners[:, viewer.dims.displayed] = camera.center[-2:] + reach * [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    return list(corners)


def _in_pixels(viewer: Any, layer: Any, position: Any) -> Any:
    """The world may be in other units than the layer."""
    units = (viewer.layers.extent.units or layer.units)[-layer.ndim :]
    steps = [
        (1.0 * world).to(own).magnitude if world != own and world.is_compatible_with(own) else 1.0
        for world, own in zip(units, layer.units, strict=True)
    ]
    return layer.world_to_data(np.multiply(position[-layer.ndim :], steps))
