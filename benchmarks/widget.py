"""How quickly the napari widget's preview refreshes, and how long a run ever keeps the window waiting.

Needs a screen: xvfb-run -a -s '-screen 0 1400x900x24' python benchmarks/widget.py [--cold] [--quick]
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from measure import noisy_phantom, print_machine, print_table
from qtpy.QtCore import QEventLoop, Qt, QTimer

from tvdenoise.jobs import samples


def beats_until(done: Callable[[], object]) -> list[float]:
    """Run the event loop, and return the times at which a 2 ms timer was served."""
    loop, timer, beats = QEventLoop(), QTimer(), [time.perf_counter()]

    def beat() -> None:
        beats.append(time.perf_counter())
        if done():
            loop.quit()

    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(beat)
    timer.start(2)
    loop.exec()
    timer.stop()
    return beats


def rest(seconds: float) -> None:
    end = time.perf_counter() + seconds
    beats_until(lambda: time.perf_counter() > end)


def run_rows(viewer: Any, widget: Any, size: int, label: str) -> list[tuple[str, float]]:
    noise = np.random.default_rng(0).standard_normal((size,) * 3, np.float32)
    volume = noisy_phantom(size, 0).astype(np.float32) + 0.25 * noise
    while viewer.layers:
        viewer.layers.pop()
    viewer.add_image(volume)
    rest(1)
    ended: list[float] = []
    viewer.layers.events.inserting.connect(lambda _: ended.append(time.perf_counter()))
    widget.run_button.click()
    during = np.array(beats_until(lambda: not widget.runs))
    if not ended:
        raise RuntimeError(widget.status.text())
    stalls = np.diff(during[during < ended[0]])
    return [
        (f"{size}³, {label}: the run", 1000 * (ended[0] - during[0])),
        (f"{size}³, {label}: longest stall", 1000 * stalls.max()),
        (f"{size}³, {label}: napari adds the layer", 1000 * (during[-1] - ended[0])),
    ]


def preview_rows(viewer: Any, widget: Any, size: int, channels: int) -> list[tuple[str, float]]:
    """From a move of the slider until the canvas has drawn every layer's new preview."""
    widget.live.setChecked(False)
    viewer.layers.clear()
    viewer.layers.selection = [
        viewer.add_image(channel[:size, :size], colormap=colour, blending="additive")
        for channel, colour in zip(samples.cells()[:channels], ("blue", "green", "red"), strict=False)
    ]
    viewer.reset_view()
    rest(0.3)
    refreshed: list[float] = []
    drawn: list[float] = []
    widget.preview.refreshed.connect(lambda: refreshed.append(time.perf_counter()))
    viewer.window._qt_viewer.canvas.native.frameSwapped.connect(
        lambda: drawn.append(time.perf_counter()) if refreshed else None
    )
    widget.live.setChecked(True)
    beats_until(lambda: refreshed)
    delays = []
    for strength in np.geomspace(0.5, 2, 10):
        rest(0.3)
        refreshed.clear()
        drawn.clear()
        moved = time.perf_counter()
        widget.form.controls["strength"].setValue(strength)
        beats_until(lambda: drawn)
        delays.append((refreshed[0] - moved, drawn[0] - moved))
    return [
        (f"preview of {channels} × {size}², slider to {end}: {name}", 1000 * float(statistic(column)))
        for end, column in zip(("layers", "canvas"), np.transpose(delays), strict=True)
        for name, statistic in (("median", np.median), ("worst", np.max))
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small images")
    parser.add_argument("--cold", action="store_true", help="start with nothing compiled")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        if arguments.cold:
            os.environ["NUMBA_CACHE_DIR"] = cache
        import napari

        viewer = napari.Viewer()
        widget = viewer.window.add_plugin_dock_widget("tvdenoise", "Denoise")[1]
        widget.live.setChecked(False)
        side, size = (48, 64) if arguments.quick else (256, 512)
        rows = run_rows(viewer, widget, side, "compiling" if arguments.cold else "first run")
        rows += run_rows(viewer, widget, side, "second run")
        rows += preview_rows(viewer, widget, size, 1) + preview_rows(viewer, widget, size, 3)
        viewer.close()
    print_machine()
    print_table(("what", "ms"), ((name, round(value)) for name, value in rows))


if __name__ == "__main__":
    main()
