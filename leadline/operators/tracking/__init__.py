"""Operators for surveyed beacons."""
