"""From a user's secret to the envelope of a repository."""

import codecs
import getpass
import os
import secrets
import sys
import threading
import unicodedata
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from typing import Self

import msgspec
from msgspec.structs import replace

from blockprot.errors import DamageError, InputError, MissingExtraError
from blockprot.history.envelope import Checksummed, Envelope
from blockprot.history.manifest import Config

PREFIX = "BLOCKPROT_"
DEST_PREFIX = "BLOCKPROT_DEST_"
"""The variables that hold the secret of a copy's destination start with this."""

_SHORTEST_KEY = 32
_LONGEST_FILE = 4096


@dataclass(frozen=True)
class Secret:
    """A passphrase, or the content of a key file."""

    material: bytes = field(repr=False)
    is_key_file: bool = False
    origin: str = field(default="", compare=False)
    """The variable that it came from, for messages."""

    def __post_init__(self) -> None:
        if self.is_key_file and len(self.material) < _SHORTEST_KEY:
            raise InputError(
                f"A key file must hold at least {_SHORTEST_KEY} random bytes, and this one holds "
                f"{len(self.material)}; make one with 'head -c 32 /dev/urandom > FILE'."
            )

    @classmethod
    def passphrase(cls, text: str, origin: str = "") -> Self:
        if not text:
            raise InputError(f"The passphrase{f' from {origin}' if origin else ''} is empty.")
        # Keyboards differ in how they spell an accented letter.
        return cls(unicodedata.normalize("NFC", text).encode(errors="surrogateescape"), origin=origin)

    @classmethod
    def key_file(cls, path: str | os.PathLike[str], origin: str = "") -> Self:
        return cls(_read(os.fspath(path), "key file"), is_key_file=True, origin=origin)

    def __bool__(self) -> bool:
        return bool(self.material)


NO_SECRET = Secret(b"")
"""Unlike None, this is not filled in from the environment or a prompt."""

_typed: dict[str, Secret] = {}
"""By config, the passphrases that were typed and found right."""


def secret_from_environment(prefix: str = PREFIX) -> Secret | None:
    given = [name for name in _variables(prefix) if os.environ.get(name)]
    if len(given) > 1:
        raise InputError(f"Both {given[0]} and {given[1]} are set; unset one.")
    if not given:
        return None
    name, value = given[0], os.environ[given[0]]
    if name.endswith("KEY_FILE"):
        return Secret.key_file(value, name)
    if name.endswith("FILE"):
        value = _text_of(_read(value, "passphrase file")).rstrip("\r\n")
    return Secret.passphrase(value, name)


def new_secret(place: str, prefix: str = PREFIX) -> Secret:
    """The secret for a repository that is about to be made: from the environment, or typed twice."""
    _need_library()
    if secret := secret_from_environment(prefix):
        return secret
    if not _can_ask():
        raise InputError(f"Encrypting {place} needs a secret; {_advice(prefix)}.")
    secret = _ask(f"New passphrase for {place}: ")
    if secret != _ask("The same again: "):
        raise InputError("The two passphrases differ; nothing was created.")
    return secret


def find_secret(config: Config, place: str, prefix: str = PREFIX) -> Secret:
    """The secret that the user offers for an existing repository, asked for only if that is encrypted."""
    if secret := secret_from_environment(prefix) or _typed.get(repr(config)):
        return secret
    if config.encryption is None:
        return NO_SECRET
    if "argon2id" not in config.encryption or not _can_ask():
        raise _missing(config, place, prefix)
    secret = _ask(f"Passphrase for {place}: ")
    envelope_for(config, secret, place)
    return _typed.setdefault(repr(config), secret)


def with_new_key(config: Config, secret: Secret | None) -> Config:
    """The config of a new repository: with a data key of its own under the secret, or with no secret, none."""
    if not secret:
        return replace(config, encryption=None)
    _need_library()
    from blockprot.history.cipher import COST, WrappedKey

    wrapped = WrappedKey.new(secret.material, None if secret.is_key_file else COST, _context(config))
    return replace(config, encryption=msgspec.to_builtins(wrapped))


def sibling_config(config: Config, secret: Secret | None, place: str) -> Config:
    """The config of a new repository that can read this one's packs, since it has the same data key."""
    sibling = replace(config, id=secrets.token_hex(16))
    if config.encryption is None:
        return sibling
    secret = find_secret(config, place) if secret is None else secret
    envelope_for(config, secret, place)
    from blockprot.history.cipher import WrappedKey

    wrapped = WrappedKey.read(config.encryption).moved(secret.material, _context(config), _context(sibling))
    sibling = replace(sibling, encryption=msgspec.to_builtins(wrapped))
    if repr(config) in _typed:
        _typed[repr(sibling)] = secret
    return sibling


def envelope_for(config: Config, secret: Secret | None, place: str = "this repository") -> Envelope:
    if secret is None:
        secret = find_secret(config, place)
    if config.encryption is None:
        if secret:
            # Whoever can write to a repository could otherwise swap it for a plain one.
            raise InputError(
                f"A secret was given, but {place} is not encrypted. If it never was, "
                f"{f'unset {secret.origin}' if secret.origin else 'give none'}; otherwise it has been replaced."
            )
        return Checksummed()
    if not secret:
        raise _missing(config, place, PREFIX)
    _need_library()
    from blockprot.history.cipher import CIPHER, WrappedKey

    if config.encryption.get("cipher") != CIPHER:
        raise InputError(f"This blockprot does not know the cipher of {place}; upgrade blockprot.")
    try:
        wrapped = WrappedKey.read(config.encryption)
        envelope = wrapped.open(secret.material, _context(config))
    except DamageError as error:
        raise DamageError(f"The config of {place} is damaged: {error}.") from None
    if envelope is None:
        given, needed = _kind(secret.is_key_file), _kind(wrapped.argon2id is None)
        origin = f" from {secret.origin}" if secret.origin else ""
        hint = "" if given == needed else f", which was encrypted with a {needed}"
        raise InputError(f"The {given}{origin} is wrong for {place}{hint}.")
    return envelope


def _context(config: Config) -> str:
    return f"{config.id}:{config.mode}:{config.block_size}"


def _kind(is_key_file: bool) -> str:
    return "key file" if is_key_file else "passphrase"


def _variables(prefix: str) -> list[str]:
    return [f"{prefix}{name}" for name in ("PASSPHRASE", "PASSPHRASE_FILE", "KEY_FILE")]


def _advice(prefix: str) -> str:
    return "set {}, {} or {}".format(*_variables(prefix))


def _missing(config: Config, place: str, prefix: str) -> InputError:
    passphrase, passphrase_file, key_file = _variables(prefix)
    if "argon2id" in (config.encryption or ()):
        return InputError(f"A passphrase is needed to open {place}; set {passphrase} or {passphrase_file}.")
    return InputError(f"A key file is needed to open {place}; set {key_file}.")


def _need_library() -> None:
    if not find_spec("cryptography"):
        raise MissingExtraError("Encryption", "encryption")


def _can_ask() -> bool:
    return threading.current_thread() is threading.main_thread() and bool(sys.stdin) and sys.stdin.isatty()


def _ask(prompt: str) -> Secret:
    try:
        return Secret.passphrase(getpass.getpass("".join(filter(str.isprintable, prompt))))
    except (EOFError, UnicodeDecodeError):
        raise InputError("No passphrase could be read from the terminal.") from None


def _text_of(content: bytes) -> str:
    """Some editors start a file with a byte-order mark, which is no part of what was typed."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("The passphrase file is not UTF-8 text; give random bytes as a key file.") from None


def _read(path: str, kind: str) -> bytes:
    try:
        content = _load(path) if os.path.isfile(path) else _load_once(path)
    except OSError as error:
        # The path is left out, in case it is the secret itself, put in the wrong variable.
        raise InputError(f"The {kind} cannot be read: {error.strerror}.") from None
    if len(content) > _LONGEST_FILE:
        raise InputError(f"{path} holds more than {_LONGEST_FILE:,} bytes, so it is not a {kind}.")
    return content


def _load(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(_LONGEST_FILE + 1)


_load_once = cache(_load)
"""For a pipe, which would be empty the second time."""
