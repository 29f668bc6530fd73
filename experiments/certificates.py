"""A throwaway TLS certificate for loopback."""

import datetime
import ipaddress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM
UNENCRYPTED = serialization.NoEncryption()


def write_certificate(folder: Path) -> None:
    """Write `tls.pem`, a self-signed certificate for 127.0.0.1 that lasts a day, and `tls.key`."""
    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "loopback")])
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder()
        .issuer_name(name)
        .subject_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now)
        .not_valid_after(now + datetime.timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .sign(key, hashes.SHA256())
    )
    key_bytes = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, UNENCRYPTED)
    (folder / "tls.pem").write_bytes(certificate.public_bytes(PEM))
    (folder / "tls.key").write_bytes(key_bytes)
