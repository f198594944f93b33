"""Message types, their order in time, the wire format, and ZeroMQ."""
