"""Datagrams: a version byte, a nonce, and a frame sealed with ChaCha20-Poly1305."""

from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from protocol.errors import BadFrame, Drop
from protocol.link.fields import require
from protocol.link.frames import NONCE_BYTES

VERSION = b"\x01"
KEY_BYTES = 32
# Each key costs one more attempt on every junk datagram; a rotation needs two.
MAX_KEYS = 4
# Fits IPv6's smallest MTU, 1280, with room for the IP and UDP headers.
MAX_DATAGRAM = 1200
_BODY = len(VERSION) + NONCE_BYTES
_TAG_BYTES = 16
MAX_PLAINTEXT = MAX_DATAGRAM - _BODY - _TAG_BYTES


class KeyRing:
    """Seals with the first key and opens with any. The mesh name is authenticated, not sent."""

    def __init__(self, keys: Sequence[bytes], mesh_name: str) -> None:
        if not 0 < len(keys) <= MAX_KEYS:
            raise ValueError(f"a key ring holds 1 to {MAX_KEYS} keys")
        self._ciphers = [ChaCha20Poly1305(key) for key in keys]
        self._context = VERSION + mesh_name.encode()

    def seal(self, nonce: int, plaintext: bytes) -> bytes:
        prefix = nonce.to_bytes(NONCE_BYTES)
        return VERSION + prefix + self._ciphers[0].encrypt(prefix, plaintext, self._context)

    def open(self, datagram: bytes) -> tuple[int, bytes]:
        require(_BODY + _TAG_BYTES < len(datagram) <= MAX_DATAGRAM, Drop.SIZE)
        require(datagram.startswith(VERSION), Drop.VERSION)
        nonce, sealed = datagram[len(VERSION) : _BODY], datagram[_BODY:]
        for cipher in self._ciphers:
            try:
                return int.from_bytes(nonce), cipher.decrypt(nonce, sealed, self._context)
            except InvalidTag:
                continue
        raise BadFrame(Drop.UNAUTHENTIC, "wrong key, wrong mesh name, or damaged")
