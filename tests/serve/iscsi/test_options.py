import pytest

from blockprot import Volume
from blockprot.serve.addresses import Address
from blockprot.serve.iscsi.chap import Account, Chap, read_chap
from blockprot.serve.iscsi.settings import IscsiSettings
from blockprot.serve.parts import check
from blockprot.serve.settings import Settings

SECRET = "correct horse battery"
FILE = f'user = "host"\nsecret = "{SECRET}"\n'
CHAP = Chap(Account("host", SECRET.encode()))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_secrets_come_from_a_file_before_the_environment(tmp_path, encoding):
    (tmp_path / "chap").write_text(FILE, encoding, newline="\r\n")
    chap = read_chap(tmp_path / "chap", {"BLOCKPROT_CHAP_USER": "other"})
    assert chap == CHAP and SECRET not in repr(chap)


def test_secrets_come_from_the_environment():
    assert read_chap(None, {"BLOCKPROT_CHAP_USER": "host", "BLOCKPROT_CHAP_SECRET": SECRET}) == CHAP
    assert read_chap(None, {}) is None


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "CHAP needs user in"),
        (FILE + "# caf\xe9", "not UTF-8"),
        ('user = "host"', "CHAP needs secret in"),
        (f'user = "host"\nsecret = {SECRET}\n', "not TOML at line 2"),
        (f'"{SECRET}" = 1', "a key other than"),
        ('user = "host"\nsecret = "correct"', "12 to 255"),
        ('user = "host"\nsecret = 123456789012345', "must be text"),
        (FILE + 'target_user = "disk"', "CHAP needs target_secret"),
        (FILE + f'target_user = "disk"\ntarget_secret = "{SECRET}"', "must differ"),
    ],
)
def test_a_bad_chap_file_is_refused_without_being_quoted(cli, tmp_path, content, complaint):
    (tmp_path / "chap").write_text(content, "latin-1")
    result = cli(
        "serve", tmp_path / "vol", "--iscsi", "127.0.0.1:0", "--chap-file", tmp_path / "chap", code=2
    )
    assert complaint in result.output and "correct" not in result.output


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (("--iscsi", "0.0.0.0:0"), "add --chap-file FILE, or --insecure"),
        (("--iscsi", "127.0.0.1:99999"), "not an address"),
        (("--sector-size", "4096"), "add --iscsi"),
    ],
)
def test_unsafe_or_senseless_flags_are_refused_before_the_volume_is_opened(cli, tmp_path, flags, complaint):
    assert complaint in cli("serve", tmp_path / "absent", *flags, code=2).output


def test_chap_or_insecure_allows_any_address():
    everywhere = Address("0.0.0.0", 3260)
    check(Settings(iscsi=IscsiSettings(everywhere, CHAP)))
    check(Settings(iscsi=IscsiSettings(everywhere), insecure=True))
    with pytest.raises(ValueError, match="not a loopback address"):
        check(Settings(iscsi=IscsiSettings(everywhere)))


def test_a_volume_must_hold_a_sector(cli, tmp_path):
    Volume.create(tmp_path / "vol", 1024).close()
    result = cli("serve", tmp_path / "vol", "--iscsi", "127.0.0.1:0", "--sector-size", "4096", code=2)
    assert "smaller than one sector" in result.output


def test_bytes_past_the_last_sector_are_warned_of(start, caplog):
    start(4096 + 100)
    assert "last 100 bytes" in caplog.text
