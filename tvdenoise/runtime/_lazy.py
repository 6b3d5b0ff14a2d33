"""Names that load on first use, so that `tvdenoise --help` pays for neither numpy nor numba."""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import CodeType


def lazy_exports(package: str) -> Callable[[str], object]:
    """A `__getattr__` for the calling `__init__.py`, which serves the imports under its `if TYPE_CHECKING:`.

    So a package lists what it offers once, in a form that editors and mypy follow.
    """
    code = sys._getframe(1).f_code

    def load(name: str) -> object:
        home = _homes(code).get(name)
        if home is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return (
            getattr(import_module(f".{home}", package), name) if home else import_module(f".{name}", package)
        )

    return load


@cache
def _homes(code: CodeType) -> dict[str, str]:
    """The module of each imported name; empty for `from . import`. Frozen programs have bytecode but no source."""
    from dis import get_instructions

    homes, module = {}, ""
    for instruction in get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            module = instruction.argval
        elif instruction.opname == "IMPORT_FROM":
            homes[instruction.argval] = module
    return homes
