"""Message types and their order in time."""
