"""Authorities and certificates that are not the agent's own."""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


class Holder:
    """A key and a certificate, as key.pem and cert.pem in a folder. With no issuer it is an authority."""

    def __init__(self, folder, issuer=None, days=365, is_authority=False):
        self.folder, self.key, now = (
            folder,
            ec.generate_private_key(ec.SECP256R1()),
            datetime.now(UTC),
        )
        self.name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, folder.name)])
        signer, public = issuer or self, self.key.public_key()
        is_authority |= issuer is None
        builder = x509.CertificateBuilder(
            signer.name,
            self.name,
            public,
            x509.random_serial_number(),
            now - timedelta(2),
            now + timedelta(days),
        )
        for extension in [
            x509.BasicConstraints(ca=is_authority, path_length=None),
            x509.KeyUsage(True, False, False, False, False, is_authority, False, False, False),
            x509.SubjectAlternativeName(
                [x509.DNSName("localhost"), x509.IPAddress(ip_address("127.0.0.1"))]
            ),
            x509.SubjectKeyIdentifier.from_public_key(public),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.key.public_key()),
        ]:
            builder = builder.add_extension(
                extension, critical=isinstance(extension, x509.BasicConstraints)
            )
        self.certificate = builder.sign(signer.key, hashes.SHA256())
        self.pem = self.certificate.public_bytes(PEM).decode()
        self.secret = self.key.private_bytes(
            PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ).decode()
        self.files = folder / "key.pem", folder / "cert.pem"
        folder.mkdir()
        for file, text in zip(self.files, (self.secret, self.pem), strict=True):
            file.write_text(text)

    def tls(self, authority, purpose=ssl.Purpose.SERVER_AUTH):
        context = ssl.create_default_context(purpose, cadata=authority.pem)
        context.load_cert_chain(*reversed(self.files))
        context.verify_mode = ssl.CERT_REQUIRED
        return context
