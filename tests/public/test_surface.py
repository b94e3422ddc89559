"""What programs rely on, and the help that describes it."""

import re
import shlex
from collections import defaultdict

import click
import pytest

from tests.public.surface import HERE, METHODS, PINNED, commands, public_names


@pytest.mark.parametrize("file", PINNED)
def test_nothing_public_has_changed_and_all_that_is_new_is_pinned(file):
    pinned, now = set((HERE / file).read_text().splitlines()), set(PINNED[file]())
    assert not pinned - now, "programs written against a release rely on these"
    assert not now - pinned, "pin these with 'python -m tests.public.surface'"


def test_the_manual_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (HERE / "../../docs/python.md").read_text()))
    names = {name.rpartition(".")[2] for name, _ in public_names()}
    names |= {m for name, methods in METHODS.items() if name.count(".") == 1 for m in methods.split()}
    assert not {name for name in names - listed if not name.startswith("__")}


@pytest.mark.parametrize("name", commands())
def test_every_flag_is_explained_and_the_examples_use_real_ones(name):
    command = commands()[name]
    options = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
    assert not [option.opts for option in options if not option.help or option.help.startswith("[")]
    assert command.get_short_help_str(80).endswith(".") and command.example
    for line in command.example.splitlines():
        program, its_name, *words = shlex.split(line)
        assert (program, its_name) == ("blockprot", name)
        command.make_parser(click.Context(command)).parse_args(words)


def test_a_flag_takes_the_same_kind_of_value_in_every_command():
    values = defaultdict(set)
    for command in commands().values():
        for option in (parameter for parameter in command.params if isinstance(parameter, click.Option)):
            values[option.opts[-1]].add(option.is_flag or option.make_metavar(click.Context(command)))
    # A restore goes to a file and a rollback to a point, and only a replay can take every mode.
    assert {flag for flag, kinds in values.items() if len(kinds) > 1} == {"--to", "--mode"}


def test_the_shell_completes_commands_and_flags(cli, monkeypatch):
    monkeypatch.setenv("_APP_COMPLETE", "bash_complete")
    for words, expected in (("blockprot roll", "rollback"), ("blockprot restore --sal", "--salvage")):
        monkeypatch.setenv("COMP_WORDS", words)
        monkeypatch.setenv("COMP_CWORD", str(words.count(" ")))
        assert cli().stdout.split() == [f"plain,{expected}"]
