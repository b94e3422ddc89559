"""The real server, with real initiators."""

import json
import os

import pytest

from blockprot import Volume
from tests.crash.load import survive_kills
from tests.support.conformance import outcomes, run_family
from tests.support.iscsi import ISCSI_FLAGS, TARGET, connect, url_of
from tests.support.serving import run, serving
from tests.support.volumes import make_volume, noise

MIB = 1 << 20


@pytest.fixture
def qemu(need):
    need("qemu-img", "qemu-io")
    if " iscsi " not in run("qemu-img", "--help"):
        need("qemu-block-extra")


@pytest.mark.parametrize(("family", "fewest"), [("SCSI", 139), ("iSCSI", 14)])
def test_libiscsi_finds_no_fault(tmp_path, need, family, fewest):
    need("iscsi-test-cu")
    found, output = run_family(family, tmp_path)
    assert not found["failed"] and len(found["passed"]) >= fewest, output


def test_libiscsi_cannot_change_a_point(target, need):
    need("iscsi-test-cu")
    found, output = outcomes("SCSI.ReadOnly", f"iscsi://127.0.0.1:{target.port}/{TARGET}:0/0")
    assert not found["failed"] and "not write-protected" not in output, output


@pytest.mark.parametrize("sector_size", [512, 4096])
def test_an_image_copied_in_reads_back_over_nbd_and_from_a_point(tmp_path, qemu, cli, sector_size):
    content = noise(9 * MIB, 1) + bytes(2 * MIB) + noise(MIB, 2)
    (source := tmp_path / "source.raw").write_bytes(content)
    make_volume(tmp_path, noise(len(content)), block_size=4096).close()
    vol, trace = tmp_path / "vol", tmp_path / "trace"
    with serving(vol, *ISCSI_FLAGS, "--sector-size", sector_size, "--record", trace) as served:
        run("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", source, url_of(served))
        run("qemu-img", "compare", "-f", "raw", "-F", "raw", source, served.uri())
        extents = json.loads(run("qemu-img", "map", "--output=json", "-f", "raw", url_of(served)))
        assert [(each["start"], each["length"]) for each in extents if each["zero"]] == [(9 * MIB, 2 * MIB)]
        cli("point", vol, "--name", "copied")
        run("qemu-io", "-f", "raw", "-c", "write -P 7 0 1M", "-c", "discard 4M 1M", url_of(served))
        run("qemu-io", "-f", "raw", "-c", "read -P 7 0 1M", "-c", "read -P 0 4M 1M", served.uri())
        run("qemu-img", "compare", "-f", "raw", "-F", "raw", source, url_of(served, ":copied"))
        assert "write protected" in run(
            "qemu-io", "-f", "raw", "-c", "flush", url_of(served, ":1"), code=None
        )
    cli("restore", vol, "--at", "copied", "--to", tmp_path / "restored.raw")
    assert (tmp_path / "restored.raw").read_bytes() == content
    assert f" vol trim {4 * MIB} {MIB}\n" in trace.read_text()


def test_chap_and_header_digests_work_with_libiscsi_and_qemu(tmp_path, need, qemu):
    need("iscsi-inq", "iscsi-ls")
    ours, theirs = "initiator-secret", "target-own-secret"
    accounts = {"USER": "host", "SECRET": ours, "TARGET_USER": "disk", "TARGET_SECRET": theirs}
    environment = os.environ | {f"BLOCKPROT_CHAP_{key}": value for key, value in accounts.items()}
    Volume.create(tmp_path / "vol", MIB).close()
    with serving(tmp_path / "vol", *ISCSI_FLAGS, socket=False, env=environment) as served:
        url = url_of(served, account=f"host%{ours}@")
        assert "BLKPROT" in run("iscsi-inq", url)
        assert "BLKPROT" in run("iscsi-inq", f"{url}?target_user=disk&target_password={theirs}")
        assert "CHAP_R" in run("iscsi-inq", f"{url}?target_user=disk&target_password=wrong", code=None)
        assert f"{TARGET}:0" in run("iscsi-ls", url.partition("/iqn")[0])
        for account in ("", "host%wrong@"):
            assert "Authentication failure" in run("iscsi-inq", url_of(served, account=account), code=None)
        options = f"driver=iscsi,transport=tcp,portal=127.0.0.1:{served.port('iscsi')},target={TARGET},lun=0"
        options += f",header-digest=crc32c,user=host,password={ours}"
        run("qemu-io", "--image-opts", "-c", "write -P 9 0 1M", "-c", "read -P 9 0 1M", options)
    assert ours not in served.log and theirs not in served.log


def test_every_acknowledged_write_survives_a_kill(tmp_path):
    assert survive_kills(tmp_path, 2, connect=connect, flags=ISCSI_FLAGS)["writes"]
