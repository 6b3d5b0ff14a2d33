"""What a batch has written and finished: a file of JSON lines that only grows while the batch runs.

A "wrote" line goes in just before a file takes its name, and a "finished" line once all of an item's have.
So wherever the process dies, each output is either known as ours or was never ours.
"""

import hashlib
import json
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ...io import atomic_path, is_clutter

JOURNAL = ".tvdenoise-journal"
_VERSION = 1


def digest(facts: Iterable[object]) -> str:
    return hashlib.sha256(json.dumps(list(facts)).encode()).hexdigest()[:24]


def stamp(path: Path, leave_out: Callable[[Path], bool] = lambda _: False) -> str | None:
    """Changes when a file, or any file in a folder, does; a rename leaves it alone. None if it is absent."""
    try:
        if path.is_dir():
            entries = (
                entry for entry in sorted(path.iterdir()) if not (is_clutter(entry) or leave_out(entry))
            )
            return digest((entry.name, stamp(entry)) for entry in entries)
        status = path.stat()
    except OSError:
        return None
    return f"{status.st_size}:{status.st_mtime_ns}"


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / JOURNAL
        self._lock = threading.Lock()
        self._stamps: dict[str, set[str]] = defaultdict(set)
        self._finished: dict[str, str] = {}  # lines, which take less memory than what they parse to
        self._copies: dict[str, str] = {}  # the stamp, if the latest thing under the name was a copy
        self._torn: list[str] = []
        self._lines = 0
        if self._path.exists():
            with self._path.open(encoding="utf-8", errors="replace") as file:
                for line in file:
                    self._learn(line.strip())

    def _learn(self, line: str) -> None:
        version = _VERSION
        try:
            entry = json.loads(line)
            version = entry["version"]
            self._lines += 1
            if "wrote" in entry:
                self._stamps[entry["wrote"]].add(entry["stamp"])
                self._copies.pop(entry["wrote"], None)
                if entry.get("copy"):
                    self._copies[entry["wrote"]] = entry["stamp"]
            else:
                self._finished[entry["finished"]] = line
        except (ValueError, KeyError, TypeError):  # cut short by a kill or a full disk
            self._torn.append(line)
        if version != _VERSION:
            raise ValueError(
                f"{self._path}: written by another version of tvdenoise; use that, or a new OUTPUT"
            )

    def _name(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()

    def _append(self, **entry: Any) -> None:
        line = _line(**entry)
        with self._lock:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" + line)  # the break comes first, to close any torn line
            self._learn(line)

    def wrote(self, temporary: Path, path: Path) -> None:
        self._append(wrote=self._name(path), stamp=stamp(temporary))

    def copied(self, temporary: Path, path: Path) -> None:
        self._append(wrote=self._name(path), stamp=stamp(temporary), copy=True)

    def _stamp(self, path: Path) -> str | None:
        """Other files that were copied into the folder of a series are no part of it."""
        return stamp(path, self.is_copy)

    def owns(self, path: Path) -> bool:
        """Whether `path` is, unchanged, something that a batch wrote."""
        name, now = self._name(path), self._stamp(path)
        if now in self._stamps.get(name, ()):
            return True
        whole = _line(wrote=name, stamp=now).removesuffix("}")
        with_size = whole.rpartition(":")[0]  # a torn line counts if it got this far, and agrees
        return now is not None and any(
            line.startswith(with_size) and whole.startswith(line) for line in self._torn
        )

    def is_copy(self, path: Path) -> bool:
        """Whether it is, unchanged, a copy that a batch made, or a folder of nothing else."""
        if not self._copies:
            return False
        if (known := self._copies.get(self._name(path))) is not None:
            return stamp(path) == known
        return path.is_dir() and any(path.iterdir()) and all(map(self.is_copy, path.iterdir()))

    def finish(self, output: Path, recipe: str, written: Iterable[Path], figures: dict[str, Any]) -> None:
        stamps = {self._name(path): self._stamp(path) for path in written}
        self._append(finished=self._name(output), recipe=recipe, stamps=stamps, figures=figures)

    def figures(self, output: Path, recipes: list[str]) -> dict[str, Any] | None:
        """Those of the run that made `output` by one of these recipes, if all that it wrote is still there."""
        entry = json.loads(self._finished.get(self._name(output), "{}"))
        if entry.get("recipe") not in recipes:
            return None
        intact = all(self._stamp(self._folder / name) == known for name, known in entry["stamps"].items())
        return entry["figures"] if intact else None

    def compact(self) -> None:
        """Drop outdated lines, once they are the greater part."""
        if self._lines <= 2 * (len(self._stamps) + len(self._finished)):
            return
        current = {name: self._stamp(self._folder / name) for name in self._stamps}
        lines = [
            _line(wrote=name, stamp=now, **{"copy": True} if self._copies.get(name) == now else {})
            for name, now in current.items()
            if now in self._stamps[name]
        ]
        with atomic_path(self._path) as temporary:
            temporary.write_text("\n".join([*lines, *self._finished.values(), *self._torn]), encoding="utf-8")


def _line(**entry: Any) -> str:
    return json.dumps({"version": _VERSION, **entry}, separators=(",", ":"))
