"""Driving the widgets in a real viewer."""

import functools
import os
import subprocess
import sys
import threading
import time
from importlib.util import find_spec

import numpy as np


@functools.cache
def why_no_gui():
    """Qt aborts the process that finds no screen, so a child looks."""
    if find_spec("napari") is None:
        return 'napari is not installed: pip install -e ".[napari]"'
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return "the napari tests need a screen: run them under xvfb-run"
    probe = (
        "from qtpy import QtGui, QtWidgets; app = QtWidgets.QApplication([]);"
        "raise SystemExit(0 if QtGui.QOpenGLContext().create() else 'no OpenGL')"
    )
    child = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=False)
    return f"Qt cannot open a window: {child.stderr.strip()[:200]}" if child.returncode else None


def wait_until(condition, seconds=120):
    from qtpy.QtCore import QEvent
    from qtpy.QtWidgets import QApplication

    deadline = time.monotonic() + seconds
    while True:
        QApplication.processEvents()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        if condition():
            return
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.003)


def no_workers():
    return not any(thread.name == "tvdenoise-task" for thread in threading.enumerate())


def choose(widget, **settings):
    """Set the form's controls as a user would: lists by their text."""
    for name, value in settings.items():
        control = widget.form.controls[name]
        assert control.isEnabled(), name
        if hasattr(control, "findText"):
            texts = [control.itemText(index).partition(" (")[0] for index in range(control.count())]
            control.setCurrentIndex(texts.index(str(value)))
        elif hasattr(control, "setChecked"):
            control.setChecked(value)
        elif hasattr(control, "setValue"):
            control.setValue(value)
        else:
            control.setText(str(value))


def denoised(widget):
    """Press Denoise, and return the new layer."""
    before = list(widget.viewer.layers)
    widget.run_button.click()
    wait_until(lambda: not widget.runs)
    assert widget.viewer.layers[-1] not in before, widget.status.text()
    return widget.viewer.layers[-1]


def noisy_blocks(*shape, dtype=np.float32):
    steps = sum(index * 3 // size for index, size in zip(np.indices(shape), shape, strict=True)) % 3
    return np.random.default_rng(0).normal(60 + 50 * steps, 10).astype(dtype)
