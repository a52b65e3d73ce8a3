"""The certificates that a config names, as they were at the start or the last reload."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from node.config.node import NodeConfig
from node.network.tls import ServerTls, ends_in, is_narrower, trusted_by
from node.schema.fields import TlsKeys

NEAR_ITS_END = timedelta(days=30)
# A file with more is a bundle of public authorities, some of which are always about to end.
_MOST_OWN_AUTHORITIES = 20


class CertificateExpiry(NamedTuple):
    key: str  # of the config, such as http.cert_file
    file: Path
    at: datetime


class Certificates:
    def __init__(self, config: NodeConfig) -> None:
        served = {"http": config.http, "iec104": config.iec104}
        servers = [(name, keys) for name, keys in served.items() if keys and keys.tls]
        clients = [each for each in config.parts if isinstance(each, TlsKeys) and each.tls]
        self.servers = {name: ServerTls(keys, name) for name, keys in servers}
        users: list[tuple[str, TlsKeys]] = [*servers, *(("source", each) for each in clients)]
        self.ends = sorted({end for name, keys in users for end in _ends_of(name, keys)})
        self._trusted_by_sources = [trusted_by(each) for each in clients]

    def distrusts_a_source_of(self, old: "Certificates") -> bool:
        return any(map(is_narrower, self._trusted_by_sources, old._trusted_by_sources))

    def take_over(self, old: "Certificates") -> None:
        for name, running in old.servers.items():
            running.renew(self.servers[name])
        self.servers = old.servers

    def warnings(self) -> Iterator[str]:
        for key, file, at in self.ends:
            if (left := at - datetime.now(UTC)) < NEAR_ITS_END:
                verb = "expires" if left > timedelta() else "expired"
                yield (
                    f"{key}: a certificate in {file} {verb} on {at:%Y-%m-%d at %H:%M} UTC; "
                    "replace it, and reload"
                )


def _ends_of(name: str, keys: TlsKeys) -> Iterator[CertificateExpiry]:
    if keys.cert_file and (ends := ends_in(keys.cert_file)):
        yield CertificateExpiry(f"{name}.cert_file", keys.cert_file, min(ends))
    if keys.ca_file and (ends := ends_in(keys.ca_file)):
        end = max(ends) if len(ends) > _MOST_OWN_AUTHORITIES else min(ends)
        yield CertificateExpiry(f"{name}.ca_file", keys.ca_file, end)
