"""Authenticated encryption of a repository's pieces, and the wrapping of its data key. See docs/encryption.md."""

import hmac
import secrets
from functools import lru_cache
from typing import Annotated, Any

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from msgspec import Meta, Struct
from msgspec.structs import replace

from blockprot.errors import DamageError
from blockprot.kernels import Bytes

CIPHER = "aes-256-gcm"

_SALT_BYTES = 24
_NONCE = bytes(12)
"""Every piece has a key of its own, so there is no counter to keep and no limit on their number."""


class Encrypted:
    """The envelope of an encrypted repository."""

    def __init__(self, key: bytes) -> None:
        self._key = key

    def wrap(self, content: Bytes, context: str) -> list[Bytes]:
        salt = secrets.token_bytes(_SALT_BYTES)
        return [salt, AESGCM(_derive(self._key, salt)).encrypt(_NONCE, content, context.encode())]

    def unwrap(self, stored: memoryview, context: str) -> memoryview:
        cipher = AESGCM(_derive(self._key, bytes(stored[:_SALT_BYTES])))
        try:
            return memoryview(cipher.decrypt(_NONCE, stored[_SALT_BYTES:], context.encode()))
        except InvalidTag:
            raise DamageError("it fails authentication, so it was corrupted or tampered with") from None

    def salvage(self, stored: memoryview) -> memoryview | None:
        """Nothing: a block's checksum would catch an accident in what was salvaged, but not a forgery."""
        return None


class Cost(Struct, frozen=True):
    """Argon2id's parameters. They are used before anything is authenticated, hence the bounds."""

    memory_kib: Annotated[int, Meta(ge=8 << 10, le=1 << 20)]
    passes: Annotated[int, Meta(ge=1, le=10)]
    lanes: Annotated[int, Meta(ge=1, le=16)]


COST = Cost(memory_kib=64 << 10, passes=3, lanes=4)


class WrappedKey(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """The ``encryption`` entry of a config."""

    cipher: str
    salt: Annotated[bytes, Meta(min_length=16, max_length=16)]
    check: bytes
    """Tells a wrong secret from an altered config."""
    key: bytes
    argon2id: Cost | None = None
    """Absent if the secret is a key file."""

    @classmethod
    def new(cls, material: bytes, cost: Cost | None, context: str) -> "WrappedKey":
        salt = secrets.token_bytes(16)
        root = _stretch(material, salt, cost)
        key = b"".join(Encrypted(_derive(root, b"wrap")).wrap(secrets.token_bytes(32), context))
        return cls(CIPHER, salt, _derive(root, b"check"), key, cost)

    @classmethod
    def read(cls, entry: dict[str, Any]) -> "WrappedKey":
        try:
            return msgspec.convert(entry, cls)
        except msgspec.ValidationError as error:
            raise DamageError(f"its encryption settings are impossible ({error})") from None

    def open(self, material: bytes, context: str) -> Encrypted | None:
        """None if the secret is wrong. Raises ``DamageError`` if it is right and the context is not."""
        root = _stretch(material, self.salt, self.argon2id)
        if not hmac.compare_digest(_derive(root, b"check"), self.check):
            return None
        return Encrypted(bytes(Encrypted(_derive(root, b"wrap")).unwrap(memoryview(self.key), context)))

    def moved(self, material: bytes, context: str, new_context: str) -> "WrappedKey":
        """The same data key for another config. The secret must be right."""
        wrapper = Encrypted(_derive(_stretch(material, self.salt, self.argon2id), b"wrap"))
        key = wrapper.unwrap(memoryview(self.key), context)
        return replace(self, key=b"".join(wrapper.wrap(key, new_context)))


@lru_cache(maxsize=32)
def _stretch(material: bytes, salt: bytes, cost: Cost | None) -> bytes:
    if cost is None:
        return _derive(salt, material)
    function = Argon2id(
        salt=salt, length=32, iterations=cost.passes, lanes=cost.lanes, memory_cost=cost.memory_kib
    )
    return function.derive(material)


def _derive(key: bytes, label: bytes) -> bytes:
    return hmac.digest(key, label, "sha256")
