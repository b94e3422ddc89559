"""`init --from` and `ingest`, given an NBD URI."""

import pytest

from blockprot import Volume
from blockprot.serve.addresses import Address
from tests.support.certificates import make_certificates
from tests.support.servers import server_of
from tests.support.serving import foreign_server, run, unix_uri
from tests.support.volumes import flip, noise

M = 1 << 20


def test_a_qcow2_comes_in_through_qemu_nbd_and_never_as_a_container(need, cli, tmp_path):
    need("qemu-img", "qemu-io", "qemu-nbd")
    image, volume = tmp_path / "disk.qcow2", tmp_path / "vol"
    export = "qemu-nbd", "-rt", "-f", "qcow2", "--socket", "SOCKET", "--pid-file", "PID", image
    run("qemu-img", "create", "-f", "qcow2", image, "64G")  # It would take minutes to read the holes.
    run("qemu-io", "-c", "write -P 1 0 1M", "-c", "write -P 2 60G 512", image)
    assert "qemu-nbd" in cli("init", volume, "--from", image, code=2).output
    with foreign_server(*export) as uri:
        cli("init", volume, "--from", uri)
    run("qemu-io", "-c", "write -z 0 64k", "-c", "write -P 3 5G 4k", image)
    with foreign_server(*export) as uri:
        assert cli("ingest", volume, uri, "--json").json["blocks"] == 17
    run("qemu-img", "compare", "-f", "qcow2", "-F", "raw", image, volume / "image.raw")


@pytest.mark.parametrize(
    "flags",
    [
        ["--no-sr"],
        ["--filter=blocksize-policy", "blocksize-minimum=8192", "blocksize-preferred=8192",
         "blocksize-maximum=64K", "blocksize-error-policy=error"],
    ],
    ids=["simple replies", "strict block sizes"],
)  # fmt: skip
def test_a_server_with_fewer_features_is_read_exactly(need, cli, tmp_path, flags):
    need("nbdkit")
    image = tmp_path / "disk.raw"
    with image.open("wb") as file:
        file.seek(3 * 4096)
        file.write(noise(M - 3 * 4096))
    with foreign_server(
        "nbdkit", "-fr", "-U", "SOCKET", "-P", "PID", flags[0], "file", image, *flags[1:]
    ) as uri:
        cli("init", tmp_path / "vol", "--from", uri)
    assert (tmp_path / "vol" / "image.raw").read_bytes() == image.read_bytes()


def test_a_point_of_another_volume_comes_in_over_tls_with_its_holes_unread(cli, tmp_path):
    folder, size = make_certificates(tmp_path / "tls"), 20 * M + 11
    with Volume.create(tmp_path / "source", size) as source:
        source.write(size - 5 * M, noise(5 * M))
        source.point("a b")
        with server_of(source, tls=folder, address=Address("127.0.0.1", 0)) as server:
            cli("init", tmp_path / "past", "--from", f"{server.urls[0]}/@a%20b?tls-certificates={folder}")
            cli("init", tmp_path / "live", "--from", f"{server.urls[0]}/?tls-certificates={folder}")
            assert source.bytes_read == 5 * M + 11
            plain = server.urls[0].replace("nbds:", "nbd:")
            assert "needs TLS" in cli("init", tmp_path / "no", "--from", plain, code=2).output
    for name in ("past", "live"):
        assert (tmp_path / name / "image.raw").read_bytes() == bytes(size - 5 * M) + noise(5 * M)


def test_a_read_error_leaves_the_volume_as_it_was(cli, tmp_path):
    (tmp_path / "start.raw").write_bytes(noise(M))
    cli("init", tmp_path / "vol", "--size", "1M")
    with Volume.create(tmp_path / "source", source=tmp_path / "start.raw", backup=False) as source:
        flip(source.path / "image.raw", -1)
        with server_of(source) as server:
            assert "error 5" in cli("ingest", tmp_path / "vol", server.urls[0], code=1).output
            missing = unix_uri(server.settings.socket, "@9")
            assert "no point 9" in cli("ingest", tmp_path / "vol", missing, code=2).output
    assert (tmp_path / "vol" / "image.raw").read_bytes() == bytes(M)


@pytest.mark.parametrize(
    ("uri", "words"),
    [
        ("nbd+unix:///", "not an NBD URI"),
        ("nbd://localhost:port", "not an NBD URI"),
        ("nbd://[::1", "not an NBD URI"),
        ("nbd+vsock://1", "not an NBD URI"),
        ("nbds://localhost", "tls-certificates=DIR"),
        ("nbd+unix:///?socket=missing.sock", "cannot be reached"),
    ],
)
def test_a_bad_uri_is_named(cli, tmp_path, monkeypatch, uri, words):
    monkeypatch.chdir(tmp_path)
    assert words in cli("init", "vol", "--from", uri, code=2).output
    assert not (tmp_path / "vol").exists()
