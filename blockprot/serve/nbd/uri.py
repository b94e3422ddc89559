"""NBD URIs, as libnbd and QEMU write them."""

import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from blockprot.errors import InputError
from blockprot.serve.addresses import Address
from blockprot.serve.nbd import wire


@dataclass(frozen=True)
class Uri:
    where: Path | Address
    export: str
    certificates: Path | None
    """For TLS."""
    hostname: str
    """The name that the server's certificate must bear."""


def uri_of(where: Path | Address, *, tls: bool) -> str:
    """The URI of the live disk."""
    scheme = "nbds" if tls else "nbd"
    if isinstance(where, Path):
        return f"{scheme}+unix:///?socket={quote(bytes(where.absolute()))}"
    return f"{scheme}://{where}"


def parse_uri(text: str) -> Uri:
    problem = InputError(
        f"{text!r} is not an NBD URI; write it like nbd://HOST:PORT/EXPORT or nbd+unix:///EXPORT?socket=PATH."
    )
    try:
        parts = urlsplit(text)
        host, port = parts.hostname or "localhost", parts.port or wire.PORT
    except ValueError:
        raise problem from None
    query = {
        key: unquote(value) for key, _, value in (pair.partition("=") for pair in parts.query.split("&"))
    }
    scheme = re.fullmatch(r"nbd(s?)(?:\+tcp|(\+unix))?", parts.scheme)
    if not scheme or bool(scheme[2]) != bool(query.get("socket")) or "\0" in unquote(text):
        raise problem
    if scheme[1] and not query.get("tls-certificates"):
        raise InputError(f"{text} needs TLS certificates; add tls-certificates=DIR to its query.")
    return Uri(
        where=Path(query["socket"]) if scheme[2] else Address(host, port),
        export=unquote(parts.path.removeprefix("/")),
        certificates=Path(query["tls-certificates"]) if scheme[1] else None,
        hostname=query.get("tls-hostname", host),
    )
