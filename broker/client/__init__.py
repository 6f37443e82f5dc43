"""The bus over a real MQTT broker."""
