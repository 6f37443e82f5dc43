"""The embedded broker, and the configuration of production brokers."""
