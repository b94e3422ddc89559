from contextlib import closing

from blockprot.storage.posix import POSIX


def test_a_hint_to_write_back_is_dropped_when_no_thread_can_be_had(tmp_path, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr("threading.Thread.start", refuse)
    with closing(POSIX.open(tmp_path / "file", "create")) as file:
        file.write(0, b"data")
        file.start_sync(keep_cached=True)
        file.sync()
    assert POSIX.read(tmp_path / "file") == b"data"
