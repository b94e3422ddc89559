"""From a user's secret to the envelope of a repository."""

from dataclasses import dataclass, field
from typing import Any

from blockprot.errors import InputError
from blockprot.history.envelope import Checksummed, Envelope
from blockprot.history.manifest import Config


@dataclass(frozen=True)
class Secret:
    """A passphrase, or the content of a key file."""

    material: bytes = field(repr=False)


def new_encryption(repository_id: str, secret: Secret) -> dict[str, Any]:
    raise InputError("This blockprot cannot encrypt repositories.")


def envelope_for(config: Config, secret: Secret | None) -> Envelope:
    if config.encryption is not None:
        raise InputError("This repository is encrypted in a way that this blockprot does not know.")
    return Checksummed()
