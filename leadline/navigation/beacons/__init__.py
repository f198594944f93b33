"""Locating beacons from ranges alone, after Olson, Leonard and Teller."""
