"""The server as QEMU, libnbd and fio see it."""

import json
import os

import pytest

from tests.support.certificates import make_certificates
from tests.support.serving import run, serving
from tests.support.volumes import noise

M = 1 << 20


@pytest.fixture
def volume(cli, tmp_path):
    cli("init", tmp_path / "vol", "--size", "16M")
    return tmp_path / "vol"


@pytest.fixture
def image(tmp_path):
    """Data in the first 3 MiB and in the ninth."""
    path = tmp_path / "image.raw"
    path.write_bytes(noise(3 * M) + bytes(5 * M) + noise(M, 1))
    os.truncate(path, 16 * M)
    return path


def mapped(*source, data=True):
    extents = json.loads(run("qemu-img", "map", "--output=json", *source))
    return [(each["start"], each["length"]) for each in extents if each["data"] == data]


def test_qemu_converts_compares_maps_and_reads_a_dirty_bitmap(need, cli, volume, image):
    need("qemu-img", "qemu-io")
    with serving(volume) as server:
        run("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", image, server.uri())
        cli("point", volume, "--name", "copied")
        assert mapped("-f", "raw", server.uri()) == [(0, 3 * M), (8 * M, M)]

        steps = "write -P 7 4097 513", "write -f -P 9 12M 64k", "write -z 1M 4k", "discard 8M 1M", "flush"
        checks = "read -P 7 4097 513", "read -P 9 12M 64k", "read -P 0 1M 4k", "read -P 0 8M 1M"
        run("qemu-io", "-f", "raw", *(f"-c{step}" for step in steps + checks), server.uri())
        run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, server.uri("@copied"))
        run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, server.uri(), code=1)
        run("qemu-io", "-f", "raw", "-c", "write 0 512", server.uri("@copied"), code=1)

        # Given x-dirty-bitmap, QEMU shows the dirty ranges as those with no data.
        options = f"driver=nbd,server.type=unix,server.path={server.socket}"
        dirty = mapped("--image-opts", f"{options},x-dirty-bitmap=qemu:dirty-bitmap:copied", data=False)
        assert dirty == [(4096, 4096), (M, 4096), (8 * M, M), (12 * M, 64 << 10)]


def test_libnbd_lists_the_exports_and_copies_over_several_connections(need, cli, volume, image, tmp_path):
    need("nbdinfo", "nbdcopy")
    with serving(volume, "--port", 0, socket=False) as server:
        uri = f"nbd://127.0.0.1:{server.port()}"
        run("nbdcopy", "--connections=4", "--threads=4", "--flush", image, uri)
        cli("point", volume, "--name", "copied")
        live, _, past = json.loads(run("nbdinfo", "--list", "--json", uri))["exports"]
        assert all(live[f"can_{what}"] for what in ("flush", "fua", "trim", "zero", "multi_conn"))
        assert (live["export-size"], live["is_read_only"], past["is_read_only"]) == (16 * M, False, True)
        assert (past["export-name"], "copied" in past["description"]) == ("@1", True)
        assert past["contexts"] == ["base:allocation", "qemu:dirty-bitmap:0", "qemu:dirty-bitmap:1"]
        totals = json.loads(run("nbdinfo", "--map", "--totals", "--json", f"{uri}/@1"))
        assert {each["description"]: each["size"] for each in totals} == {"data": 4 * M, "hole,zero": 12 * M}
        run("nbdcopy", f"{uri}/@1", tmp_path / "copy.raw")
    assert (tmp_path / "copy.raw").read_bytes() == image.read_bytes() == (volume / "image.raw").read_bytes()


def test_fio_verifies_its_writes_while_points_are_sealed_and_replays_the_recording(
    need, cli, volume, tmp_path
):
    need("fio")
    log = tmp_path / "traffic.iolog"
    with serving(volume, "--every", "200ms", "--record", log) as server:
        job = "--rw=randwrite --bsrange=512-64k --iodepth=16 --fsync=32 --verify=crc32c --verify_fatal=1"
        halves = "--size=8M --offset_increment=8M --numjobs=2 --loops=2"
        engine = "--name=job", "--ioengine=nbd", f"--uri={server.uri()}"
        run("fio", *engine, *job.split(), *halves.split(), cwd=tmp_path)
        cli("point", volume, "--name", "end")
    cli("restore", volume, "--at", "end", "--via", "redo", "--to", tmp_path / "end.raw")
    assert (tmp_path / "end.raw").read_bytes() == (volume / "image.raw").read_bytes()

    replay = "--name=job", "--ioengine=null", f"--read_iolog={log}", "--replay_no_stall=1"
    run("fio", *replay, "--output-format=json", "--output=replay.json", cwd=tmp_path)
    assert json.loads((tmp_path / "replay.json").read_text())["jobs"][0]["write"]["io_bytes"] == 32 * M


def test_qemu_and_libnbd_connect_with_client_certificates(need, volume, image, tmp_path):
    need("qemu-img", "nbdinfo", "nbdcopy")
    folder = make_certificates(tmp_path / "tls")
    with serving(volume, "--port", 0, "--tls", folder, socket=False) as server:
        credentials = f"--object=tls-creds-x509,id=tls,endpoint=client,dir={folder}"
        target = f"driver=nbd,host=localhost,port={server.port()},tls-creds=tls"
        run("qemu-img", "convert", credentials, "-n", "-f", "raw", image, "--target-image-opts", target)
        run("nbdcopy", f"nbds://localhost:{server.port()}/?tls-certificates={folder}", tmp_path / "copy.raw")
        assert "TLS" in run("nbdinfo", f"nbd://localhost:{server.port()}", code=None)
    assert (tmp_path / "copy.raw").read_bytes() == image.read_bytes()
