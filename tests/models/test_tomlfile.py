import pytest

from blockprot.errors import InputError
from blockprot.models import quantities as q
from blockprot.models.tomlfile import parse_toml, read_toml

TEXT = """# Zürich
Name = "db"
rows = [
  { every = "1h" },
  { every = "soon" },
]
[[Level]]
Hold-Time = "1h"
[[Level]]
hold_time = "1 fortnight"
[Level.cost]
fixd = 1
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_read_the_same_however_they_were_saved(tmp_path, encoding, newline):
    path = tmp_path / "a.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    first, second = read_toml(path).tables("level")
    assert first.get("hold_time", q.duration) == 3600
    with pytest.raises(InputError, match=r"a\.toml, line 10: hold_time: '1 fortnight' is not a duration"):
        second.get("hold_time", q.duration)


def test_a_misspelt_key_gets_its_line_and_a_suggestion():
    cost = parse_toml(TEXT, "a").tables("level")[1].table("cost")
    with pytest.raises(InputError, match=r"a, line 12: unknown key 'fixd'\. Did you mean 'fixed'"):
        cost.allow("fixed", "capacity")


def test_a_missing_key_is_placed_at_its_table():
    with pytest.raises(InputError, match=r"a, line 9: 'keep' is missing from \[Level\]"):
        parse_toml(TEXT, "a").tables("level")[1].get("keep", q.count)


def test_a_row_of_an_inline_array_gets_its_own_line():
    with pytest.raises(InputError, match="a, line 5: every"):
        parse_toml(TEXT, "a").tables("rows")[1].get("every", q.duration)


def test_a_key_given_twice_in_different_case_is_refused():
    with pytest.raises(InputError, match="line 2: 'Size' repeats 'size'"):
        parse_toml("size = 1\nSize = 2", "a").get("size", q.size)


def test_an_amount_without_quotes_is_shown_with_them():
    with pytest.raises(InputError, match=r'a, line 2: .* size = "10 GiB"'):
        parse_toml("\nsize = 10 GiB\n", "a")


def test_a_legacy_code_page_is_named_with_its_line(tmp_path):
    (tmp_path / "a").write_bytes('\nname = "Zürich"'.encode("cp1252"))
    with pytest.raises(InputError, match="line 2: not UTF-8"):
        read_toml(tmp_path / "a")
