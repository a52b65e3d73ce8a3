"""The keys that put a connection under TLS, the same for every client and server."""

from typing import Self

from pydantic import model_validator

from node.schema.fields import FilePath, Model

_NEEDS = {"ca_file": "tls", "cert_file": "tls", "cert_key_file": "cert_file"}


class TlsKeys(Model):
    tls: bool = False
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    cert_key_file: FilePath | None = None

    @model_validator(mode="after")
    def _files_have_an_effect(self) -> Self:
        for key, needed in _NEEDS.items():
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key} has no effect unless {needed} is set")
        return self


class ServerTlsKeys(TlsKeys):
    @model_validator(mode="after")
    def _has_a_certificate(self) -> Self:
        if self.tls and not self.cert_file:
            raise ValueError("tls needs cert_file, the certificate that this server shows")
        return self

    def but_for_files(self) -> Self:
        """What a reload cannot change."""
        return self.model_copy(update=dict.fromkeys(_NEEDS))
