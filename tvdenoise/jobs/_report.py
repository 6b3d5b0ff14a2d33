"""The figures of a run, and their JSON."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

JSON_VERSION = 1


@dataclass(frozen=True)
class FileReport:
    """What became of one image. `seconds` includes reading and writing."""

    input: Path
    output: Path
    shape: tuple[int, ...]
    axes: str
    method: str
    noise: str
    penalty: str
    channels: str
    sigma: float | tuple[float, ...] | None
    weight: float | tuple[float, ...]
    gap: float | None
    iterations: int
    converged: bool
    clipped: int
    seconds: float
    written: tuple[Path, ...]  # the output, its sidecars, and any residual and preview
    notes: tuple[str, ...]


def plain(value: Any) -> Any:
    """Made of JSON's own types, with null for a number that is not finite."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [plain(entry) for entry in value]
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(figures: dict[str, Any]) -> str:
    return json.dumps({"version": JSON_VERSION, **plain(figures)}, indent=2, allow_nan=False)
