"""CHAP (RFC 1994, and RFC 7143, section 12.1.3): who may log in, and the proof of it."""

import base64
import hashlib
import hmac
import re
import secrets
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from blockprot.errors import InputError
from blockprot.serve.iscsi.keys import Keys, first_of, number

_HASHES = {"5": "md5", "6": "sha1", "7": "sha256", "8": "sha3_256"}
_SETTINGS = ("user", "secret", "target_user", "target_secret")
_PREFIX = "BLOCKPROT_CHAP_"
_SHORTEST_SECRET = 12
_FILE_BYTES = 64 << 10


class AuthenticationError(Exception):
    """Its message never holds a secret, nor anything computed from one."""


@dataclass(frozen=True)
class Account:
    user: str
    secret: bytes = field(repr=False)


@dataclass(frozen=True)
class Chap:
    initiator: Account
    target: Account | None = None
    """For mutual CHAP, in which the target proves itself too."""


def read_chap(path: Path | None, environment: Mapping[str, str]) -> Chap | None:
    """The accounts in a TOML file, or else those in the environment, if it has any."""
    if path:
        return _accounts(_read_file(path), {name: f"{name} in {path}" for name in _SETTINGS})
    variables = {name: _PREFIX + name.upper() for name in _SETTINGS}
    settings = {
        name: environment[variable] for name, variable in variables.items() if variable in environment
    }
    return _accounts(settings, variables) if settings else None


def _read_file(path: Path) -> Mapping[str, object]:
    """Its errors quote nothing from the file, where any word may be a secret."""
    with path.open("rb") as file:
        content = file.read(_FILE_BYTES + 1)
    expected = 'it should hold lines such as user = "NAME" and secret = "SECRET"'
    if len(content) > _FILE_BYTES:
        raise InputError(f"{path} is too long for a CHAP file; {expected}.")
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        settings = tomllib.loads(text)
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text; save it in that encoding.") from None
    except (ValueError, RecursionError) as error:
        line = re.search(r"at (line \d+),", str(error))
        raise InputError(f"{path} is not TOML{f' at {line[1]}' if line else ''}; {expected}.") from None
    if settings.keys() - _SETTINGS:
        raise InputError(f"{path} has a key other than {', '.join(_SETTINGS)}.")
    return settings


def _accounts(settings: Mapping[str, object], places: Mapping[str, str]) -> Chap:
    def text(name: str, shortest: int) -> str:
        value = settings.get(name)
        if value is None:
            raise InputError(f"CHAP needs {places[name]}.")
        if not isinstance(value, str) or not value.isprintable() or not shortest <= len(value.encode()) < 256:
            raise InputError(f"{places[name]} must be text of {shortest} to 255 printable characters.")
        return value

    def account(prefix: str) -> Account:
        return Account(text(f"{prefix}user", 1), text(f"{prefix}secret", _SHORTEST_SECRET).encode())

    mutual = any(name.startswith("target_") for name in settings)
    chap = Chap(account(""), account("target_") if mutual else None)
    if chap.target and chap.target.secret == chap.initiator.secret:
        raise InputError(
            f"{places['target_secret']} must differ from the initiator's secret, or the target would answer "
            "its own challenges for anyone."
        )
    return chap


class Challenge:
    """One exchange: the initiator offers algorithms, gets ``keys``, and its reply goes to ``verify``."""

    def __init__(self, chap: Chap, algorithms: str) -> None:
        algorithm = first_of(*_HASHES)(algorithms)
        if algorithm not in _HASHES:
            raise AuthenticationError("it offers no CHAP algorithm that the target has")
        self._chap = chap
        self._hash = _HASHES[algorithm]
        self._id = secrets.randbelow(256)
        self._challenge = secrets.token_bytes(hashlib.new(self._hash).digest_size)
        self.keys = {"CHAP_A": algorithm, "CHAP_I": str(self._id), "CHAP_C": f"0x{self._challenge.hex()}"}

    def verify(self, reply: Keys) -> Keys:
        """Checks the initiator's proof, and returns the target's own if that was asked for."""
        initiator, target = self._chap.initiator, self._chap.target
        proof = self._response(self._id, initiator, self._challenge)
        proven = hmac.compare_digest(_binary(reply.get("CHAP_R", "")), proof)
        if not proven or reply.get("CHAP_N") != initiator.user:
            raise AuthenticationError("its CHAP name or secret is wrong")
        if "CHAP_I" not in reply and "CHAP_C" not in reply:
            return {}
        if not target:
            raise AuthenticationError("it asks for mutual CHAP, and the target has no secret of its own")
        identifier, challenge = number(reply.get("CHAP_I", "")), _binary(reply.get("CHAP_C", ""))
        if identifier is None or identifier > 255 or not challenge or challenge == self._challenge:
            raise AuthenticationError("its CHAP challenge is malformed, or is the target's own")
        return {"CHAP_N": target.user, "CHAP_R": f"0x{self._response(identifier, target, challenge).hex()}"}

    def _response(self, identifier: int, account: Account, challenge: bytes) -> bytes:
        return hashlib.new(self._hash, bytes([identifier]) + account.secret + challenge).digest()


def _binary(text: str) -> bytes:
    """A value in hexadecimal or base 64, or nothing if it is neither."""
    kind, digits = text[:2].lower(), text[2:]
    with suppress(ValueError):
        if kind == "0x":
            return bytes.fromhex("0" * (len(digits) % 2) + digits)
        if kind == "0b":
            return base64.b64decode(digits, validate=True)
    return b""
