import pytest

from blockprot import DamageError, InputError
from blockprot.storage import document


def test_a_change_to_any_byte_is_damage():
    stored = document.encode_document("volume", {"size": 1})
    assert document.decode_document("volume", stored, dict, "state") == {"size": 1}
    for at in range(len(stored)):
        with pytest.raises(DamageError):
            document.decode_document("volume", stored[:at] + b"\x02" + stored[at + 1 :], dict, "state")


def test_a_newer_format_is_refused_by_name(monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(document, "FORMAT", 2)
        stored = document.encode_document("repository", {})
    with pytest.raises(InputError, match="config is in repository format 2"):
        document.decode_document("repository", stored, dict, "config")
