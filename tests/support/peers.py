"""Other people's protocol stacks, each in a process of its own, so that it can freeze.

Run as a module with KIND, PORT and any TLS files, this is the peer. It takes one JSON call a line.
"""

import importlib.util
import json
import socket
import subprocess
import sys
import warnings

import pytest

from tests.support.libiec61850 import Iec61850Device  # noqa: F401 - a kind of peer
from tests.support.processes import free_port
from tests.support.shared import ROOT

STATION, MASTER = 10, 1
_MODULES = {"Dnp3Outstation": ("opendnp3",), "Iec61850Device": ("pyiec61850", "hat")}


class Peer:
    def __init__(self, kind, port=None, tls=()):
        self.tls = tls
        for module in _MODULES.get(kind, ("c104", "hat")):
            if not importlib.util.find_spec(module):
                pytest.skip(f"{module} is not installed")
        self.kind, self.port = kind, port or free_port(socket.SOCK_STREAM)

    def __enter__(self):
        command = [sys.executable, "-m", __name__, self.kind, str(self.port), *map(str, self.tls)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(command, cwd=ROOT, text=True, **pipes)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()

    def __call__(self, *call):
        print(json.dumps(call), file=self.process.stdin, flush=True)
        return next(json.loads(line[1:]) for line in self.process.stdout if line.startswith("="))


def _security(c104, ca_file=None, certificate=None):
    if ca_file is None:
        return None
    security = c104.TransportSecurity(validate=True, only_known=False)
    security.set_ca_certificate(ca_file)
    if certificate:
        security.set_certificate(f"{certificate}.pem", f"{certificate}.key")
    return security


class Iec104Outstation:
    def __init__(self, port, *tls):
        self.c104 = importlib.import_module("c104")
        security = _security(self.c104, *tls)
        self.server = self.c104.Server("127.0.0.1", port, 50, transport_security=security)

    def start(self):
        self.server.start()

    def set(self, ioa, value, flag=None, kind="M_ME_NC_1", station=STATION):
        c104 = self.c104
        owner = self.server.get_station(station) or self.server.add_station(station)
        point = owner.get_point(ioa) or owner.add_point(ioa, getattr(c104.Type, kind))
        quality = getattr(c104.Quality, flag) if flag else c104.Quality()
        if kind[2:4] == "SP":
            point.info = c104.SingleInfo(value, quality)
        elif kind[2:4] == "DP":
            point.info = c104.DoubleInfo(getattr(c104.Double, value), quality)
        elif kind[2:4] == "ST":
            point.info = c104.StepInfo(c104.Int7(value), False, quality)
        elif kind[5:7] in ("NA", "ND", "TD"):
            point.info = c104.NormalizedInfo(c104.NormalizedFloat(value), quality)
        elif kind[5:7] in ("NB", "TE"):
            point.info = c104.ScaledInfo(c104.Int16(value), quality)
        else:
            point.info = c104.ShortInfo(float(value), quality)
        if self.server.is_running:
            point.transmit(c104.Cot.SPONTANEOUS)

    def remove(self, ioa):
        self.server.get_station(STATION).remove_point(ioa)


class Iec104Master:
    def __init__(self, port, *tls):
        self.c104 = c104 = importlib.import_module("c104")
        self.client = c104.Client(50, 500, _security(c104, *tls))
        self.connection = self.client.add_connection("127.0.0.1", port, c104.Init.INTERROGATION)
        self.station = self.connection.add_station(1)
        for ioa in range(1, 13):
            kind = c104.Type.M_SP_NA_1 if ioa in (5, 6, 10, 11) else c104.Type.M_ME_NC_1
            self.station.add_point(ioa, kind)
        self.answers = set()

        def note(connection: c104.Connection, data: bytes) -> None:
            self.answers.add(tuple(data[6:9:2]))

        self.connection.on_receive_raw(note)
        self.client.start()

    def points(self, count=6):
        if self.connection.is_muted:  # c104 now and then fails to start data transfer by itself
            self.connection.unmute()
        flags = {"invalid": self.c104.Quality.Invalid, "not topical": self.c104.Quality.NonTopical}
        return [
            [point.value, [name for name, flag in flags.items() if flag in point.quality]]
            for point in map(self.station.get_point, range(1, count + 1))
        ]

    def try_everything(self):
        c104, connection = self.c104, self.connection
        self.answers.clear()
        connection.interrogation(65535, wait_for_response=False)
        connection.interrogation(2, wait_for_response=False)
        connection.counter_interrogation(1, wait_for_response=False)
        connection.clock_sync(1, wait_for_response=False)
        self.station.get_point(1).read()
        for ioa, kind in enumerate((c104.Type.C_SC_NA_1, c104.Type.C_SE_NC_1), 50):
            self.station.add_point(ioa, kind).transmit(c104.Cot.ACTIVATION)

    def heard(self):
        """The type and cause of each ASDU."""
        return list(self.answers)


class Dnp3Outstation:
    def __init__(self, port):
        self.dnp3 = dnp3 = importlib.import_module("opendnp3")
        self.manager = dnp3.DNP3Manager(1)
        endpoint = dnp3.IPEndpoint("127.0.0.1", port)
        self.channel = self.manager.AddTCPServer(
            "channel", dnp3.LogLevels(0), dnp3.ServerAcceptMode.CloseExisting, endpoint, None
        )
        self.handlers = dnp3.ICommandHandler(), dnp3.IOutstationApplication()
        self.stations = {address: self._station(address) for address in (STATION, STATION + 1)}

    def _station(self, address):
        config = self.dnp3.OutstationStackConfig(self.dnp3.DatabaseConfig(600))
        config.link.LocalAddr, config.link.RemoteAddr = address, MASTER
        config.link.KeepAliveTimeout = self.dnp3.TimeDuration.Milliseconds(200)
        config.outstation.params.allowUnsolicited = True
        return self.channel.AddOutstation(str(address), *self.handlers, config)

    def start(self):
        for station in self.stations.values():
            station.Enable()

    def set(self, index, value, flags=1, station=STATION):
        dnp3, update = self.dnp3, self.dnp3.UpdateBuilder()
        if isinstance(value, str):
            update.Update(dnp3.DoubleBitBinary(getattr(dnp3.DoubleBit, value)), index)
        else:
            kind = dnp3.Binary if isinstance(value, bool) else dnp3.Analog
            update.Update(kind(value, dnp3.Flags(flags)), index)
        self.stations[station].Apply(update.Build())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peer = globals()[sys.argv[1]](int(sys.argv[2]), *sys.argv[3:])
    for call in map(json.loads, sys.stdin):
        print(f"\n={json.dumps(getattr(peer, call[0])(*call[1:]))}", flush=True)
