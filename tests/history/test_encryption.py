import getpass
import os
import shutil
import sys

import msgspec
import numpy as np
import pytest

from blockprot import Repository, Volume, kernels
from blockprot.errors import DamageError, InputError
from blockprot.history import cipher, keys
from blockprot.history.keys import Secret
from blockprot.history.manifest import Config
from blockprot.storage.document import decode_document, encode_document
from tests.support.volumes import BLOCK, flip, make_volume, noise, pack_files, restored

KEY = Secret(noise(32, 9), is_key_file=True)
START = noise(16 * BLOCK)
CHANGED = noise(BLOCK, 1) + START[BLOCK:]


@pytest.fixture
def vol(tmp_path):
    with make_volume(tmp_path, START, secret=KEY) as volume:
        volume.write(0, CHANGED[:BLOCK])
        volume.point("payroll")
    return volume.path


@pytest.fixture
def key_file(tmp_path, monkeypatch):
    (tmp_path / "key").write_bytes(KEY.material)
    monkeypatch.setenv("BLOCKPROT_KEY_FILE", str(tmp_path / "key"))
    return tmp_path / "key"


@pytest.fixture
def cheap(monkeypatch):
    monkeypatch.setattr(cipher, "COST", cipher.Cost(8 << 10, 1, 1))


def edit_config(history, edit):
    """As someone would who knows the format, and so mends the checksum."""
    config = decode_document("repository", (history / "config").read_bytes(), Config, "config")
    fields = msgspec.to_builtins(config)
    edit(fields)
    for name in ("config", "config.copy"):
        (history / name).write_bytes(encode_document("repository", fields))


def test_history_is_restored_with_the_key_and_shows_nothing_without(vol, tmp_path):
    repository = Repository.open(vol / "history", secret=KEY)
    assert [restored(repository, at, tmp_path) for at in (0, "payroll")] == [START, CHANGED]
    stored = b"".join(path.read_bytes() for path in (vol / "history").rglob("*") if path.is_file())
    sums = kernels.checksums(np.frombuffer(START, np.uint8).reshape(-1, BLOCK))
    digest = repository.find(1).digest.encode()
    for telltale in (START[:16], b"payroll", digest, sums[3].tobytes(), KEY.material):
        assert telltale not in stored
    assert repr(KEY.material) not in repr(KEY)


def test_a_piece_opens_only_unchanged_and_in_its_own_place():
    envelope = cipher.Encrypted(bytes(32))
    stored = b"".join(envelope.wrap(b"content", "here"))
    assert envelope.unwrap(memoryview(stored), "here") == b"content"
    assert stored[24:] != b"".join(envelope.wrap(b"content", "here"))[24:]
    flipped = [stored[:at] + bytes([stored[at] ^ 1]) + stored[at + 1 :] for at in range(len(stored))]
    cut = [stored[:end] for end in range(len(stored))]
    for piece, context in [(stored, "there"), *((piece, "here") for piece in flipped + cut)]:
        with pytest.raises(DamageError, match="fails authentication"):
            envelope.unwrap(memoryview(piece), context)


def test_a_missing_key_and_a_wrong_one_each_have_their_message(vol, cli, key_file, monkeypatch):
    assert len(cli("log", vol, "--json").json["points"]) == 2
    key_file.write_bytes(noise(32, 10))
    assert "key file from BLOCKPROT_KEY_FILE is wrong" in cli("log", vol, code=2).output
    key_file.write_bytes(b"short")
    assert "at least 32" in cli("log", vol, code=2).output
    key_file.unlink()
    assert "key file cannot be read" in cli("log", vol, code=2).output
    monkeypatch.setenv("BLOCKPROT_PASSPHRASE", "hunter2")
    assert "unset one" in cli("log", vol, code=2).output
    monkeypatch.delenv("BLOCKPROT_KEY_FILE")
    output = cli("point", vol, code=2).output
    assert "was encrypted with a key file" in output and "hunter2" not in output
    monkeypatch.delenv("BLOCKPROT_PASSPHRASE")
    assert "A key file is needed" in cli("log", vol / "history", code=2).output


def test_a_tampered_pack_is_never_restored(vol, cli, key_file, tmp_path):
    flip(pack_files(vol, 0, "full")[0], 100)
    cli("restore", vol / "history", "--at", 0, "--to", tmp_path / "out", code=3)
    cli("restore", vol, "--at", 0, "--to", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == START


@pytest.mark.parametrize(
    "edit",
    [
        lambda config: config.update(id="0" * 32),
        lambda config: config.update(mode="cow"),
        lambda config: config.update(block_size=1024),
        lambda config: config["encryption"].update(key="AAAA"),
        lambda config: config["encryption"].update(argon2id={"memory_kib": 1 << 40, "passes": 1, "lanes": 1}),
    ],
)
def test_an_altered_config_is_damage(vol, cli, key_file, edit):
    edit_config(vol / "history", edit)
    assert "config of" in cli("log", vol / "history", code=3).output


def test_a_repository_swapped_for_a_plain_one_is_refused(vol, tmp_path):
    make_volume(tmp_path / "forged", START).close()
    shutil.rmtree(vol / "history")
    shutil.copytree(tmp_path / "forged/vol/history", vol / "history")
    with pytest.raises(InputError, match="is not encrypted"):
        Repository.open(vol / "history", secret=KEY)
    with pytest.raises(InputError, match="is not encrypted"):
        Volume.open(tmp_path / "forged/vol", secret=KEY)


def test_a_passphrase_works_from_a_variable_a_file_or_a_pipe(cli, tmp_path, monkeypatch):
    vol = tmp_path / "vol"
    assert "needs a secret" in cli("init", vol, "--size", "1M", "--encrypt", code=2).output
    monkeypatch.setenv("BLOCKPROT_PASSPHRASE", "caf\u00e9 au lait")
    assert "add --encrypt" in cli("init", vol, "--size", "1M", code=2).output
    assert not vol.exists()
    derived = cipher._stretch.cache_info().misses
    cli("init", vol, "--size", "1M", "--encrypt")
    monkeypatch.delenv("BLOCKPROT_PASSPHRASE")
    (tmp_path / "phrase").write_bytes("cafe\u0301 au lait\r\n".encode("utf-8-sig"))
    reader, writer = os.pipe()
    os.write(writer, "caf\u00e9 au lait".encode("utf-16"))
    os.close(writer)
    for source in (tmp_path / "phrase", f"/dev/fd/{reader}"):
        monkeypatch.setenv("BLOCKPROT_PASSPHRASE_FILE", str(source))
        cli("point", vol)
        assert cli("status", vol, "--json").json["encrypted"]
    os.close(reader)
    assert cipher._stretch.cache_info().misses == derived + 1
    (tmp_path / "phrase").write_bytes("caf\u00e9 au lait".encode("cp1252"))
    monkeypatch.setenv("BLOCKPROT_PASSPHRASE_FILE", str(tmp_path / "phrase"))
    assert "not UTF-8" in cli("log", vol, code=2).output


def test_a_terminal_is_asked_twice_for_a_new_passphrase_and_once_after(cli, tmp_path, monkeypatch, cheap):
    answers = ["one", "two", "one", "one", "two", "one"]
    monkeypatch.setattr(keys, "_can_ask", lambda: True)
    monkeypatch.setattr(getpass, "getpass", lambda prompt: answers.pop(0))
    init = ("init", tmp_path / "vol", "--size", "1M", "--encrypt")
    assert "differ" in cli(*init, code=2).output
    cli(*init)
    assert "passphrase is wrong" in cli("log", tmp_path / "vol", code=2).output
    cli("point", tmp_path / "vol")
    cli("log", tmp_path / "vol")
    assert not answers


def test_a_sibling_has_another_id_and_reads_the_same_packs(vol):
    catalogue = Repository.open(vol / "history", secret=KEY).catalogue
    sibling = keys.sibling_config(catalogue.config, KEY, "here")
    stored = memoryview(b"".join(catalogue.shelf.envelope.wrap(b"frame", "pack:0")))
    assert sibling.id != catalogue.config.id
    assert keys.envelope_for(sibling, KEY).unwrap(stored, "pack:0") == b"frame"


def test_the_missing_extra_is_named(vol, cli, key_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    assert "'encryption' extra" in cli("log", vol, code=1).output


def test_tampering_is_named_and_an_earlier_point_is_not_passed_off_as_the_latest(
    vol, cli, key_file, tmp_path
):
    restore = ("restore", vol / "history", "--to", tmp_path / "out", "--at")
    flip(pack_files(vol, 1)[0], 50)
    assert "fails authentication" in cli(*restore, 1, code=3).output
    for manifest in (vol / "history/points").glob("0000000001-*"):
        flip(manifest, 50)
    for at in (1, "latest"):
        assert "tampered with" in cli(*restore, at, code=3).output
    cli(*restore, 0)
