"""TLS in which both ends show a certificate, from a directory laid out as QEMU's and libnbd's are."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from blockprot.errors import InputError

_AUTHORITY = "ca-cert.pem"
_REVOKED = "ca-crl.pem"


def server_context(directory: Path) -> ssl.SSLContext:
    """Admits only clients whose certificate the directory's authority has signed."""
    context = _context(ssl.PROTOCOL_TLS_SERVER, directory, "server")
    context.num_tickets = 0
    return context


def client_context(directory: Path) -> ssl.SSLContext:
    """Accepts only a server whose certificate the directory's authority has signed for its host name."""
    return _context(ssl.PROTOCOL_TLS_CLIENT, directory, "client")


def _context(protocol: int, directory: Path, role: str) -> ssl.SSLContext:
    certificate, key = directory / f"{role}-cert.pem", directory / f"{role}-key.pem"
    for path in (directory / _AUTHORITY, certificate, key):
        if not path.is_file():
            raise InputError(
                f"{path} is missing; a TLS directory holds {_AUTHORITY}, {certificate.name} and {key.name}."
            )
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    with _loading(f"{directory / _AUTHORITY} is not a PEM certificate"):
        context.load_verify_locations(directory / _AUTHORITY)
    with _loading(f"{certificate} and {key} are not a PEM certificate and its unencrypted key"):
        context.load_cert_chain(certificate, key, password="")  # With none, OpenSSL would prompt.
    if (directory / _REVOKED).exists():
        with _loading(f"{directory / _REVOKED} is not a PEM revocation list"):
            context.load_verify_locations(directory / _REVOKED)
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    return context


@contextmanager
def _loading(complaint: str) -> Iterator[None]:
    try:
        yield
    except ssl.SSLError:
        raise InputError(f"{complaint}.") from None
