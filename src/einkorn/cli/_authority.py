"""Makes a private certificate authority, and issues certificates. It does no I/O.

A certificate names no host: it says only that its holder belongs to the cluster.
"""

import secrets
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_AUTHORITY_LIFE = timedelta(days=20 * 365)
_BACKDATED = timedelta(days=1)  # for a machine whose clock is behind
_BOTH_SIDES = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]


class Credentials(NamedTuple):
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def from_pem(cls, certificate: bytes, key: bytes) -> Self:
        """Read a certificate and its key, or raise `ValueError`."""
        try:
            public = x509.load_pem_x509_certificate(certificate)
            private = serialization.load_pem_private_key(key, None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise ValueError("they are not a certificate and an unencrypted key, in PEM") from None
        if not isinstance(private, ec.EllipticCurvePrivateKey):
            raise ValueError("the key is not one that this command made")
        if private.public_key() != public.public_key():
            raise ValueError("the key is not the certificate's")
        if public.not_valid_after_utc <= datetime.now(UTC):
            raise ValueError("the certificate has expired")
        return cls(public, private)

    @property
    def expires(self) -> datetime:
        return self.certificate.not_valid_after_utc

    def certificate_pem(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.PEM)

    def key_pem(self) -> bytes:
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
        return self.key.private_bytes(*form, serialization.NoEncryption())


def new_authority() -> Credentials:
    key, name = ec.generate_private_key(ec.SECP256R1()), _new_name("authority")
    draft = _draft(name, key, datetime.now(UTC) + _AUTHORITY_LIFE, is_authority=True)
    return Credentials(_signed(draft, name, key), key)


def issue(authority: Credentials, days: int) -> Credentials:
    """Issue a certificate for a node or a client. It does not outlast its authority."""
    key = ec.generate_private_key(ec.SECP256R1())
    until = min(datetime.now(UTC) + timedelta(days=days), authority.expires)
    draft = _draft(_new_name("member"), key, until, is_authority=False)
    draft = draft.add_extension(x509.ExtendedKeyUsage(_BOTH_SIDES), critical=False)
    return Credentials(_signed(draft, authority.certificate.subject, authority.key), key)


def _new_name(role: str) -> x509.Name:
    text = f"einkorn {role} {secrets.token_hex(6)}"
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _draft(
    name: x509.Name, key: ec.EllipticCurvePrivateKey, until: datetime, *, is_authority: bool
) -> x509.CertificateBuilder:
    """Begin a certificate, with the extensions that strict checks need from Python 3.13 on."""
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None)
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - _BACKDATED)
        .not_valid_after(until)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _signed(
    draft: x509.CertificateBuilder, issuer: x509.Name, key: ec.EllipticCurvePrivateKey
) -> x509.Certificate:
    identifier = x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key())
    draft = draft.issuer_name(issuer).add_extension(identifier, critical=False)
    return draft.sign(key, hashes.SHA256())
