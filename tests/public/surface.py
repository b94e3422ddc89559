"""The public Python names and the commands, a line for each thing that a program can rely on.

After adding one, run `python -m tests.public.surface`. No line of a release may ever go or change.
"""

import dataclasses
import enum
import importlib
import inspect
from pathlib import Path

import click

from blockprot.cli import app

HERE = Path(__file__).parent
PACKAGES = ("blockprot", "blockprot.layers", "blockprot.models", "blockprot.traces")

_PAST = "open points find diff written view restore"
METHODS = {
    "blockprot.Extents": "blocks __iter__",
    "blockprot.Repository": f"{_PAST} refresh __enter__",
    "blockprot.Secret": "passphrase key_file",
    "blockprot.View": "size read read_many",
    "blockprot.Volume": f"{_PAST} create close __enter__ size read write zero trim flush read_many write_many"
    " point backup ingest rollback resize prune pin keep_continuous status check",
    "blockprot.layers.Layer": "couple compose",
    "blockprot.layers.Reversible": "undo redo",
    "blockprot.traces.Trace": "batches __iter__",
}


def public_names():
    for package in map(importlib.import_module, PACKAGES):
        for name in sorted(package.__all__):
            yield f"{package.__name__}.{name}", getattr(package, name)


def python_lines():
    for name, thing in public_names():
        if not inspect.isclass(thing):
            yield from _function(name, thing) if callable(thing) else [f"{name} = {thing!r}"]
        elif issubclass(thing, enum.Enum):
            yield from (f"{name}.{member.name}" for member in thing)
        elif issubclass(thing, Exception):
            yield f"{name}({thing.__base__.__name__}) exits {thing.exit_code}"
        elif dataclasses.is_dataclass(thing) or hasattr(thing, "__struct_fields__"):
            yield from _function(name, thing)
        for method in METHODS.get(name, "").split():
            yield from _function(f"{name}.{method}", getattr(thing, method))


def _function(name, function):
    yield name
    parameters = inspect.signature(function).parameters.values() if callable(function) else ()
    for place, parameter in enumerate(p for p in parameters if p.name != "self"):
        position = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{place}: "
        default = parameter.default
        shown = repr(default) if isinstance(default, int | float | str | None) else "..."
        yield f"{name}({position}{parameter.name}{'' if default is parameter.empty else '=' + shown})"


def commands():
    context = click.Context(app)
    return {name: app.get_command(context, name) for name in app.list_commands(context)}


def command_lines():
    for name, command in commands().items():
        for parameter in command.params:
            words = [f"<{parameter.name}>"] if isinstance(parameter, click.Argument) else parameter.opts
            takes = "" if getattr(parameter, "is_flag", True) else " VALUE"
            notes = [" (required)"] * parameter.required + [" ..."] * (
                parameter.multiple or parameter.nargs < 0
            )
            for word in (*words, *parameter.secondary_opts):
                yield f"{name} {word}{takes}{''.join(notes)}"
                yield from (f"{name} {word} {choice}" for choice in getattr(parameter.type, "choices", ()))


PINNED = {"python.txt": python_lines, "commands.txt": command_lines}

if __name__ == "__main__":
    for file, lines in PINNED.items():
        (HERE / file).write_text("".join(f"{line}\n" for line in lines()))
