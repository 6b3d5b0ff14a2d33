"""Siemens' private image header (CSA), through nibabel."""

import warnings
from typing import Any

from ._dataset import private_element

SIEMENS = "SIEMENS MR HEADER"


def csa_numbers(dataset: Any, *names: str) -> list[list[float]]:
    """The values of each named entry; none where it is absent or the header cannot be parsed."""
    element = private_element(dataset, 0x0029, "SIEMENS CSA HEADER", 0x10)
    if element is None or not element.value:
        return [[] for _ in names]
    with warnings.catch_warnings(action="ignore"):  # the package calls itself experimental
        from nibabel.nicom import csareader
    try:
        entries = csareader.read(element.value)["tags"]  # type: ignore[no-untyped-call]
        return [[float(value) for value in entries.get(name, {}).get("items", ())] for name in names]
    except Exception:  # an anonymiser may have written anything over it
        return [[] for _ in names]
