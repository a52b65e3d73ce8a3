"""Authorities and their certificates, as NAME.pem and NAME.key in a folder."""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat


class Authority:
    def __init__(self, folder, name="ca", days=3650):
        self.folder, self.file = folder, folder / f"{name}.pem"
        self._key, self._name = ec.generate_private_key(ec.SECP256R1()), _name(name)
        self._write(name, self._key, days, x509.BasicConstraints(True, None))

    def issue(self, name, days=365, address="127.0.0.1"):
        """Returns the keys of a config."""
        key = ec.generate_private_key(ec.SECP256R1())
        names = [x509.IPAddress(ip_address(address))] if address else []
        about = x509.SubjectAlternativeName(names) if names else x509.BasicConstraints(False, None)
        self._write(name, key, days, about)
        secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        (self.folder / f"{name}.key").write_bytes(secret)
        return {"tls": True, "cert_file": f"{name}.pem", "cert_key_file": f"{name}.key"}

    def client(self, name=None):
        """The context of one that trusts this authority, and shows that certificate."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(self.file)
        if name:
            context.load_cert_chain(self.folder / f"{name}.pem", self.folder / f"{name}.key")
        return context

    def _write(self, name, key, days, extension):
        now = datetime.now(UTC)
        times = now - timedelta(days=30), now + timedelta(days=days)
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(self._name, _name(name), key.public_key(), serial, *times)
        signed = builder.add_extension(extension, False).sign(self._key, hashes.SHA256())
        (self.folder / f"{name}.pem").write_bytes(signed.public_bytes(Encoding.PEM))


def _name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])
