"""Commented files for users to edit. Every ``NAME.toml`` in this folder is an example.

Its first line is ``# SUMMARY``, and one of the comment lines that follow holds the command that
reads it: ``# Run: blockprot evaluate FILE``.
"""

import re
from dataclasses import dataclass
from importlib.resources import files

from blockprot.errors import InputError
from blockprot.models.quantities import fold, suggestion
from blockprot.models.tomlfile import Table, parse_toml


@dataclass(frozen=True)
class Example:
    name: str
    summary: str
    command: str
    text: str

    def suits(self, command: str | None) -> bool:
        judged = self.command == "serve" and command in ("evaluate", "reliability")
        return judged or command in (None, self.command)

    def table(self) -> Table:
        return parse_toml(self.text, self.name)


def all_examples() -> list[Example]:
    found = [
        _describe(file.name.removesuffix(".toml"), file.read_text(encoding="utf-8"))
        for file in files(__name__).iterdir()
        if file.name.endswith(".toml")
    ]
    return sorted(found, key=lambda example: (example.command, example.name))


def find_example(name: str, command: str | None = None) -> Example:
    """The example of that name, which must be one for ``command`` if that is given."""
    examples = all_examples()
    for example in examples:
        if fold(example.name) != fold(name):
            continue
        if not example.suits(command):
            raise InputError(f"The example {example.name!r} is for 'blockprot {example.command}'.")
        return example
    names = [example.name for example in examples if example.suits(command)]
    raise InputError(f"There is no example {name!r}. {suggestion(name, names)}")


def _describe(name: str, text: str) -> Example:
    run = re.search(r"^# Run: blockprot ([a-z]+)", text, re.MULTILINE)
    return Example(name, text.partition("\n")[0].lstrip("# "), run[1] if run else "", text)
