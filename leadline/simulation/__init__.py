"""Simulated vehicles, sensors and worlds, for logs with a known truth and as a node of a graph."""
