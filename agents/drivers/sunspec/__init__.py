"""The driver for SunSpec inverters, over Modbus TCP."""
