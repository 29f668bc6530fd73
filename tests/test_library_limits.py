"""Our limits lie inside those of AES-GCM, Flower's messages, TLS and Numba."""

import datetime
import math
import ssl
import tomllib
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import DEFAULT_TTL
from packaging.requirements import Requirement

from flwr_fsl import FSL
from flwr_fsl.federation import body_cipher
from flwr_fsl.servers.link import trusting
from flwr_fsl.servers.listener import tls_context
from tests.apps import TappedGrid, client_app, initial

KEY = bytes(range(32))
PEM = serialization.Encoding.PEM


@pytest.mark.parametrize("length", [101, 116, 117, 1000])
def test_a_body_too_large_for_one_call_gives_the_same_bytes(length, monkeypatch):
    plain = bytes(index % 251 for index in range(length))
    at_once = body_cipher.encrypt(KEY, plain)
    monkeypatch.setattr(body_cipher, "PIECE_BYTES", 100)
    monkeypatch.delattr(body_cipher, "AESGCM")
    assert body_cipher.encrypt(KEY, plain) == at_once
    assert body_cipher.decrypt(KEY, at_once) == plain
    with pytest.raises(InvalidTag):
        body_cipher.decrypt(KEY, bytes([at_once[0] ^ 1]) + at_once[1:])


@pytest.mark.parametrize(
    "timeout, least", [(60, DEFAULT_TTL), (86_400, 86_400), (math.inf, 365 * 86_400)]
)
def test_every_message_outlives_the_timeout(timeout, least):
    grid = TappedGrid(client_app(), 3)
    FSL(tables=["table"], fraction_evaluate=0).start(grid, initial(), 1, timeout=timeout)
    lives = [message.metadata.ttl for message, _ in grid.passed]
    assert least <= min(lives) <= max(lives) < math.inf


def certify(folder, name, issuer=None):
    """Write a certificate without the extensions that strict checks want. Return name and key."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    issuer_name, issuer_key = issuer or (subject, key)
    now = datetime.datetime.now(datetime.UTC)
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(
        issuer_name, subject, key.public_key(), 1, now - day, now + day
    )
    constraints = x509.BasicConstraints(ca=issuer is None, path_length=None)
    builder = builder.add_extension(constraints, critical=True)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("db")]), False)
    (folder / f"{name}.pem").write_bytes(
        builder.sign(issuer_key, hashes.SHA256()).public_bytes(PEM)
    )
    private = key.private_bytes(
        PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (folder / f"{name}.key").write_bytes(private)
    return subject, key


def shake_hands(folder, roots, host="db"):
    up = ssl.MemoryBIO()
    down = ssl.MemoryBIO()
    client = trusting(folder / f"{roots}.pem").wrap_bio(down, up, server_hostname=host)
    context = tls_context(folder / "server.pem", folder / "server.key")
    server = context.wrap_bio(up, down, server_side=True)
    for end in [client, server] * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return client.getpeercert()


DEFAULT_FLAGS = {
    "3.11": ssl.VERIFY_X509_TRUSTED_FIRST,
    "3.13": ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN | ssl.VERIFY_X509_STRICT,
}


@pytest.mark.parametrize("python", DEFAULT_FLAGS)
def test_tls_trusts_the_same_certificates_on_every_python(python, tmp_path, monkeypatch):
    create = ssl.create_default_context

    def with_its_flags(*arguments, **keywords):
        context = create(*arguments, **keywords)
        context.verify_flags = DEFAULT_FLAGS[python]
        return context

    monkeypatch.setattr(ssl, "create_default_context", with_its_flags)
    authority = certify(tmp_path, "authority")
    certify(tmp_path, "server", issuer=authority)
    certify(tmp_path, "sibling", issuer=authority)
    certify(tmp_path, "stranger")
    assert shake_hands(tmp_path, "authority") and shake_hands(tmp_path, "server")
    for roots, host in ("sibling", "db"), ("stranger", "db"), ("server", "elsewhere"):
        with pytest.raises(ssl.SSLCertVerificationError):
            shake_hands(tmp_path, roots, host)


def test_numba_is_held_to_versions_whose_private_classes_are_known():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    requirements = map(Requirement, project["dependencies"])
    (allowed,) = [each.specifier for each in requirements if each.name == "numba"]
    major, minor, *_ = version("numba").split(".")
    assert f"{major}.{minor}" in allowed and "0.99" not in allowed
