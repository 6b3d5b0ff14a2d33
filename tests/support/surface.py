"""What programs and scripts can rely on, as flat facts. It runs on any release, and uses only public names."""

import dataclasses
import inspect
import re
from importlib import import_module

import typer
from command_line import picture, tvdenoise

from tvdenoise.cli._app import app

MODULES = ("tvdenoise", "tvdenoise.io", "tvdenoise.graph", "tvdenoise.graph.losses", "tvdenoise.cli")
_UNEXPORTED = {"tvdenoise._result": ["Progress"], "tvdenoise.io._write": ["Written"]}  # but handed to users
JSON_COMMANDS = {
    "denoise": "denoise in/a.png b.png --weight 9",
    "batch": "batch in out --weight 9",
    "compare": "compare in/a.png --weight 9 --method admm",
    "info": "info in/a.png",
}


def python_surface():
    """A fact for each name, member and parameter."""
    facts = {}
    for module, names in ({name: import_module(name).__all__ for name in MODULES} | _UNEXPORTED).items():
        for name in names:
            facts |= _facts(f"{module}.{name}", getattr(import_module(module), name))
    return facts


def _facts(name, value):
    if not inspect.isclass(value):
        return {name: "function", **_parameters(name, value)} if callable(value) else {name: "value"}
    facts = {name: f"class in {value.__module__}"}
    facts |= {f"{name} is {base.__name__}": "base" for base in value.__mro__ if base.__module__ == "builtins"}
    if not (issubclass(value, BaseException) or getattr(value, "_is_protocol", False)):
        facts |= _parameters(name, value)
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    for member in (member for member in {*dir(value), *fields} if not member.startswith("_")):
        if member in fields or not hasattr(BaseException, member):
            facts |= _facts(f"{name}.{member}", None if member in fields else getattr(value, member))
    return facts


def _parameters(name, function):
    facts = {}
    for position, one in enumerate(inspect.signature(function).parameters.values()):
        if not one.name.startswith("_"):
            place = one.kind.description + f" {position}" * (one.kind <= one.POSITIONAL_OR_KEYWORD)
            is_required = one.default is one.empty and one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
            default = "required" if is_required else re.sub(r" at 0x\w+", "", repr(one.default))
            facts[f"{name}({one.name})"] = f"{place}, {default}"
    return facts


def command_surface():
    """A fact for each flag and argument of each command."""
    group, facts = typer.main.get_command(app), {}
    for name, command in {"tvdenoise": group, **group.commands}.items():
        arguments = [one for one in command.params if one.param_type_name == "argument"]
        for one in command.params:
            kind = "switch" if getattr(one, "is_flag", False) else "value"
            fact = f"{kind}{' repeated' * one.multiple}, {'required' if one.required else repr(one.default)}"
            words = (
                [f"argument {arguments.index(one)}"] if one in arguments else one.opts + one.secondary_opts
            )
            facts |= {f"{name} {word}": fact for word in words}
    return facts


def json_surface():
    """The type under each key that a command prints. It makes files in the current folder."""
    picture("in/a.png")
    facts = {}
    for name, command in JSON_COMMANDS.items():
        printed = tvdenoise(*command.split(), "--json").json
        facts |= _keys(name, printed) | {f"{name} version": str(printed["version"])}
    return facts


def _keys(name, value):
    facts = {name: "number" if type(value) in (int, float) else type(value).__name__}
    if isinstance(value, dict):
        for key, entry in value.items():
            facts |= _keys(f"{name}.{key}", entry)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        facts |= _keys(f"{name}[]", value[0])
    return facts
