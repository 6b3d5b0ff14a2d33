"""A source, its results and its preview are a family, of which one member at a time is in the picture.

Two at once would double an additive channel's colour.
"""

from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np

from ._record import PREVIEW, RESIDUAL

LOOK = (
    *("colormap", "contrast_limits", "gamma", "blending", "opacity"),
    *("interpolation2d", "interpolation3d", "rendering"),
)
_sources: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # by stand-in; it outlives a widget


def source_of(viewer: Any, layer: Any) -> Any:
    """The layer that this one stands in for, or else itself."""
    source = _sources[layer]() if layer in _sources else None
    return source if source is not None and source in viewer.layers else layer


def family_of(viewer: Any, source: Any) -> list[Any]:
    """The source, then its stand-ins from the oldest to the newest, with any preview last."""
    members = [one for one, own in _sources.items() if own() is source and one in viewer.layers]
    return [source, *sorted(members, key=lambda one: PREVIEW in one.metadata)]


def insert_above(viewer: Any, source: Any, layer: Any) -> None:
    """Right above the family, so that it blends with the other layers as they do. The selection stays."""
    layers, selected = viewer.layers, list(viewer.layers.selection)
    places = [layers.index(one) for one in family_of(viewer, source) if one in layers]
    place = max(places, default=len(layers) - 1) + 1
    while place < len(layers) and RESIDUAL in layers[place].metadata:
        place += 1
    # napari would select it, and each change of selection builds the layer controls anew.
    activates, layers._activate_on_insert = getattr(layers, "_activate_on_insert", True), False
    try:
        layers.insert(place, layer)
    finally:
        layers._activate_on_insert = activates
    if set(layers.selection) != set(selected):
        layers.selection = selected


def add_stand_in(viewer: Any, source: Any, layer: Any, *, shown: bool = True) -> None:
    layer.visible = source not in viewer.layers
    insert_above(viewer, source, layer)
    _sources[layer] = ref(source)
    if shown and source in viewer.layers:
        bring_forward(viewer, source, layer)


def bring_forward(viewer: Any, source: Any, front: Any) -> None:
    """It looks as the one that it replaces did. A family that the user has hidden stays hidden."""
    shown = [one for one in family_of(viewer, source) if one.visible]
    if shown and shown[-1] is not front and is_picture(front) and is_picture(shown[-1]):
        copy_settings(shown[-1], front, LOOK)
    for member in shown:
        if member is not front:
            member.visible = False
    if shown and not front.visible:
        front.visible = True


def flip(viewer: Any, *, before: bool) -> None:
    """Show every source, or the newest stand-in of each."""
    pairs = [(one, source_of(viewer, one)) for one in viewer.layers]
    sources = [source for one, source in pairs if source is not one]
    for source in dict.fromkeys(sources):
        bring_forward(viewer, source, source if before else family_of(viewer, source)[-1])


def hand_back(viewer: Any, gone: Any) -> None:
    """When a stand-in that was in the picture has been removed, the next newest takes its place."""
    source = source_of(viewer, gone)
    family = family_of(viewer, source)
    if source is not gone and gone.visible and not any(one.visible for one in family):
        family[-1].visible = True


def remove(viewer: Any, layer: Any) -> None:
    if layer in viewer.layers:
        # napari flushes the pending OpenGL commands here, into whichever context is current. After a
        # dock has moved that is not the canvas's: the other layers lose data, and the next draw crashes.
        with suppress(AttributeError, RuntimeError):
            viewer.window._qt_viewer.canvas.native.makeCurrent()
        viewer.layers.remove(layer)


def is_picture(layer: Any) -> bool:
    """Rather than a preview of the residual or the noise map, which have a look of their own."""
    return layer.metadata.get(PREVIEW, "denoised") == "denoised"


def settings_of(layer: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """In a form that can be compared."""
    values = {name: getattr(layer, name) for name in names}
    return {
        name: value.name if name == "colormap" else np.asarray(value, object).tolist()
        for name, value in values.items()
    }


def copy_settings(model: Any, layer: Any, names: tuple[str, ...]) -> None:
    wanted, present = settings_of(model, names), settings_of(layer, names)
    for name in names:
        if wanted[name] != present[name]:
            setattr(layer, name, getattr(model, name))
