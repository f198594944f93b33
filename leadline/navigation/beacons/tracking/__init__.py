"""Navigating among surveyed beacons, after Kantor and Singh."""
