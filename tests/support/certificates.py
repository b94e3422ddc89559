"""Throwaway TLS certificates, laid out as QEMU's are."""

import ipaddress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


def make_certificates(folder, *, revoke_client=False):
    """A new authority, a server certificate for localhost and 127.0.0.1, and a client certificate."""
    folder.mkdir()
    now, day = datetime.now(UTC), timedelta(days=1)
    keys = {role: ec.generate_private_key(ec.SECP256R1()) for role in ("ca", "server", "client")}
    names = {role: x509.Name.from_rfc4514_string(f"CN={folder.name} {role}") for role in keys}
    hosts = [x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
    for serial, (role, key) in enumerate(keys.items(), start=1):
        signs = role == "ca"
        certificate = (
            x509.CertificateBuilder(names["ca"], names[role], key.public_key(), serial, now - day, now + day)
            .add_extension(x509.BasicConstraints(ca=signs, path_length=None), critical=True)
            .add_extension(
                x509.KeyUsage(True, False, not signs, False, False, signs, signs, False, False), True
            )
            .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
            .sign(keys["ca"], hashes.SHA256())
        )
        (folder / f"{role}-cert.pem").write_bytes(certificate.public_bytes(PEM))
        (folder / f"{role}-key.pem").write_bytes(
            key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
    if revoke_client:
        revoked = [x509.RevokedCertificateBuilder(serial, now - day).build()]
        listing = x509.CertificateRevocationListBuilder(names["ca"], now - day, now + day, [], revoked)
        (folder / "ca-crl.pem").write_bytes(listing.sign(keys["ca"], hashes.SHA256()).public_bytes(PEM))
    return folder
