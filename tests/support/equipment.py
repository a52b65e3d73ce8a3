"""A real Modbus server and a real MQTT broker on loopback, for one test.

Run as a module, this is the Modbus server: PORT, then its input registers from address 0.
"""

import asyncio
import os
import shutil
import socket
import sys

from paho.mqtt import publish
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.processes import wait_for

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def start_modbus(lab, port, registers):
    server = lab.spawn([sys.executable, "-m", __name__, port, *registers], "modbus")
    wait_for(lambda: is_listening(port))
    return server


def start_broker(lab, port, settings="allow_anonymous true"):
    # Started as root, it would switch to a user who cannot read the test's folder.
    config = lab.write("broker.conf", f"user root\nlistener {port} 127.0.0.1\n{settings}\n")
    broker = lab.spawn([MOSQUITTO, "-c", config], "broker")
    wait_for(lambda: is_listening(port))
    return broker


def send(port, payloads, retain=False, **options):
    messages = [(topic, payload, 1, retain) for topic, payload in payloads.items()]
    publish.multiple(messages, "127.0.0.1", port, **options)


def stop(process):
    process.terminate()
    process.wait(10)


async def serve(port, *registers):
    def bits():
        return [SimData(0, values=False, datatype=DataType.BITS)]

    def words(values):
        return [SimData(0, values=values, datatype=DataType.REGISTERS)]

    device = SimDevice(1, (bits(), bits(), words([7] * len(registers)), words(list(registers))))
    await ModbusTcpServer(device, address=("127.0.0.1", port)).serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(*map(int, sys.argv[1:])))
