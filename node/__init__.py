"""The daemon: config, transport, measurement sources and outputs."""
