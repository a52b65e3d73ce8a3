"""The topics of an MQTT broker."""
