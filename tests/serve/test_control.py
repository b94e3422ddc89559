import stat
from contextlib import closing

import pytest

from blockprot import Volume
from blockprot.serve.control import ControlServer, connect


@pytest.fixture
def served(tmp_path):
    path = tmp_path / ("a-name-too-long-for-a-socket-address-" * 4)
    with Volume.create(path, 8192) as volume, closing(ControlServer(volume)):
        yield volume


def test_commands_run_in_the_process_that_holds_the_volume(cli, served, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    served.write(0, b"live")
    assert cli("status", served.path, "--json").json["unsealed"]
    assert cli("backup", served.path, "--name", "now", "--json").json["blocks"] == 1
    cli("restore", served.path, "--at", "now", "--to", "out", "--via", "undo")
    assert (tmp_path / "out").read_bytes()[:4] == b"live"
    assert "already named" in cli("point", served.path, "--name", "now", code=2).stderr


def test_commands_that_rewrite_the_disk_refuse(cli, served):
    assert "being served" in cli("rollback", served.path, "--to", 0, code=1).stderr


def test_only_the_owner_can_open_the_socket(served):
    assert stat.S_IMODE((served.path / "control").stat().st_mode) == 0o600


@pytest.mark.parametrize(
    "request_line", [b"nonsense", b"[]", b'{"module": "os", "name": "getcwd", "with": {}}']
)
def test_an_unknown_request_is_refused(served, request_line):
    with connect(served.path) as connection:
        connection.sendall(request_line + b"\n")
        assert b"does not know this request" in connection.recv(1000)
