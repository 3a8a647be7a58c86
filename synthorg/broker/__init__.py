"""The connection to NATS, and the embedded `nats-server`."""
