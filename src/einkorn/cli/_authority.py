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
    return _make(datetime.now(UTC) + _AUTHORITY_LIFE, issuer=None)


def issue(authority: Credentials, days: int) -> Credentials:
    """Issue a certificate for a node or a client. It does not outlast its authority."""
    return _make(min(datetime.now(UTC) + timedelta(days=days), authority.expires), authority)


def _make(until: datetime, issuer: Credentials | None) -> Credentials:
    """Make a key and its certificate. With no issuer it is an authority, and signs for itself.

    It has the extensions that strict checks need from Python 3.13 on.
    """
    is_authority = issuer is None
    key = ec.generate_private_key(ec.SECP256R1())
    text = f"einkorn {'authority' if is_authority else 'member'} {secrets.token_hex(6)}"
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])
    issuer_name, signer = (issuer.certificate.subject, issuer.key) if issuer else (name, key)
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
    draft = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(issuer_name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - _BACKDATED)
        .not_valid_after(until)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
    if not is_authority:
        draft = draft.add_extension(x509.ExtendedKeyUsage(_BOTH_SIDES), critical=False)
    identifier = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    draft = draft.add_extension(identifier, critical=False)
    return Credentials(draft.sign(signer, hashes.SHA256()), key)
