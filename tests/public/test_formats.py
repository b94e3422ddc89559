"""Whatever a release stored opens, whole. The samples were made by `samples.py`."""

import hashlib
import json
import re
import tarfile
from pathlib import Path

import pytest
import xxhash

from blockprot import Volume
from blockprot.storage.document import FORMAT
from tests.public.samples import PASSPHRASE

HERE = Path(__file__).parent
EXPECTED = {
    f"{file.parent.name}/{name}": expected
    for file in sorted(HERE.glob("format-*/expected.json"))
    for name, expected in json.loads(file.read_text()).items()
}
ROUTES = {"cow": ["undo"], "incremental": ["redo"], "none": ["redo"], "unfilled-clone": ["redo"]}


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    def into_folder(sample):
        with tarfile.open(HERE / f"{sample}.tar.xz") as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)
            archive.extractall(tmp_path)
        monkeypatch.chdir(tmp_path)
        if sample.endswith("/passphrase"):
            monkeypatch.setenv("BLOCKPROT_PASSPHRASE", PASSPHRASE)
        if sample.endswith("/key-file"):
            monkeypatch.setenv("BLOCKPROT_KEY_FILE", "key")

    return into_folder


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def restored_hashes(cli, location, states, via):
    found = {}
    for at in states:
        cli("restore", location, "--at", at, "--via", via, "--to", "out.raw", "--force")
        found[at] = sha256(Path("out.raw").read_bytes())
    return found


def test_the_current_format_has_samples():
    assert f"format-{FORMAT}/cup" in EXPECTED


@pytest.mark.parametrize("sample", EXPECTED)
def test_a_stored_sample_opens_restores_and_carries_on(cli, unpack, sample):
    unpack(sample)
    states, routes = EXPECTED[sample]["states"], ROUTES.get(Path(sample).name, ["undo", "redo"])
    if Path("repo").exists():
        cli("check", "repo")
        assert restored_hashes(cli, "repo", states, "auto") == states
        cli("clone", "repo", "vol", "--take-over")
        live = states[max(states)]
    else:
        cli("check", "vol")
        live = EXPECTED[sample]["live"]

    with Volume.open("vol") as volume:
        assert sha256(volume.read(0, volume.size)) == live
        volume.write(1, b"and on")
        repository = volume.catalogue.store.location
        states = states | {str(volume.backup().id): sha256(volume.read(0, volume.size))}
    for via in routes:
        assert restored_hashes(cli, "vol" if via == "undo" else repository, states, via) == states
    cli("check", "vol")


@pytest.mark.parametrize(
    "newer, command",
    [
        *(
            ("vol/state", f"{command} vol")
            for command in ("log", "status", "point", "check", "check --repair")
        ),
        *(("vol/history/config", f"{c} vol/history") for c in ("log", "check", "check --repair")),
        *(
            ("vol/history/config", f"{c} vol")
            for c in ("log", "status", "check", "point", "check --repair", "prune --keep-last 1")
        ),
    ],
)
def test_a_newer_format_is_refused_by_name_and_left_alone(cli, unpack, newer, command):
    unpack(f"format-{FORMAT}/cup")
    for file in (Path(newer), Path(f"{newer}.copy")):
        body = re.sub(rb"format \d+", b"format %d" % (FORMAT + 1), file.read_bytes()[17:], count=1)
        file.write_bytes(xxhash.xxh3_64_hexdigest(body).encode() + b" " + body)

    def contents():
        return {file: file.read_bytes() for file in Path("vol").rglob("*") if file.is_file()}

    before = contents()
    assert f"format {FORMAT + 1}, and this blockprot reads up to" in cli(*command.split(), code=2).stderr
    assert contents() == before
