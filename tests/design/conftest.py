import pytest

from blockprot.design.problems import problem_from
from blockprot.models.examples import find_example
from blockprot.models.tomlfile import parse_toml


@pytest.fixture
def edited():
    """An example's text with each (old, new) pair replaced, and anything else added at the end."""

    def edit(name, *changes):
        text = find_example(name).text
        for change in changes:
            if isinstance(change, str):
                text += change
            else:
                assert change[0] in text
                text = text.replace(*change)
        return text

    return edit


@pytest.fixture
def problem(edited):
    return lambda name, *changes: problem_from(parse_toml(edited(name, *changes), name))
