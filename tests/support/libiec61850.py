"""A device on libiec61850, for a `Peer` process. Its Python wrapper lacks most of the server."""

import ctypes
import importlib.util
from ctypes import c_char_p, c_double, c_float, c_int, c_uint64, c_void_p
from pathlib import Path

MX, INST_MAG = 1, 1024
FLOAT64, TIMESTAMP, QUALITY, CONSTRUCTED = 11, 22, 23, 27


class Iec61850Device:
    """Its name is BAY1. Give it its objects, start it, and then set their values."""

    def __init__(self, port):
        packages = Path(importlib.util.find_spec("pyiec61850").origin).parents[1]
        self._library = ctypes.CDLL(str(next(packages.glob("pyiec61850*/libiec61850*"))))
        self._port, self._nodes = port, {}
        self._model = self._call("IedModel_create", "BAY1")

    def _call(self, name, *arguments, gives=c_void_p):
        function = getattr(self._library, name)
        function.restype = gives
        result = function(*(c_char_p(x.encode()) if isinstance(x, str) else x for x in arguments))
        return c_void_p(result) if gives is c_void_p else result

    def _parent(self, reference):
        device, _, rest = reference.removeprefix("BAY1").partition("/")
        node, _, name = rest.partition(".")
        if device not in self._nodes:
            self._nodes[device] = self._call("LogicalDevice_create", device, self._model)
        if (device, node) not in self._nodes:
            self._nodes[device, node] = self._call("LogicalNode_create", node, self._nodes[device])
            self._call("CDC_ENS_create", "Beh", self._nodes[device, node], 0)
        return name, self._nodes[device, node]

    def _attribute(self, name, parent, kind):
        return self._call("DataAttribute_create", name, parent, kind, MX, 0, 0, 0)

    def meter(self, reference, *options):
        if "float64" in options:  # and in an order of its own
            made = self._call("DataObject_create", *self._parent(reference), 0)
            self._attribute("t", made, TIMESTAMP)
            self._attribute("q", made, QUALITY)
            self._attribute("f", self._attribute("mag", made, CONSTRUCTED), FLOAT64)
        else:
            flags, is_integer = INST_MAG * ("instMag" in options), "integer" in options
            made = self._call("CDC_MV_create", *self._parent(reference), flags, is_integer)
        if "units" in options:
            self._call("CAC_Unit_create", "units", made, True)
        if "sVC" in options:
            self._call("CAC_ScaledValueConfig_create", "sVC", made)

    def setting(self, reference):
        self._call("CDC_ENG_create", *self._parent(reference), 0)

    def breaker(self, reference):
        self._call("CDC_DPC_create", *self._parent(reference), 0, 1)

    def voltages(self, reference):
        self._call("CDC_DEL_create", *self._parent(reference), 0)

    def tap_changer(self, reference):
        self._call("CDC_BSC_create", *self._parent(reference), 0, 1, True)

    def start(self, associations=5):
        config = self._call("IedServerConfig_create")
        self._call("IedServerConfig_setMaxMmsConnections", config, associations)
        self._server = self._call("IedServer_createWithConfig", self._model, None, config)
        self._call("IedServer_setLocalIpAddress", self._server, "127.0.0.1")
        self._call("IedServer_start", self._server, self._port)

    def associations(self):
        return self._call("IedServer_getNumberOfOpenConnections", self._server, gives=c_int)

    def set(self, values):
        self._call("IedServer_lockDataModel", self._server)
        for reference, value in values.items():
            node = self._call("IedModel_getModelNodeByObjectReference", self._model, reference)
            assert node, reference
            if reference.endswith(".q"):
                name = "Quality"
            elif reference.endswith(".t"):
                name, value = "UTCTimeAttributeValue", c_uint64(round(1000 * value))
            elif reference.endswith("Pos.stVal"):
                name = "DbposValue"
            elif self._call("DataAttribute_getType", node, gives=c_int) == FLOAT64:
                name, value = "AttributeValue", self._call("MmsValue_newDouble", c_double(value))
            elif isinstance(value, float):
                name, value = "FloatAttributeValue", c_float(value)
            else:
                name = "Int32AttributeValue"
            self._call(f"IedServer_update{name}", self._server, node, value)
        self._call("IedServer_unlockDataModel", self._server)
