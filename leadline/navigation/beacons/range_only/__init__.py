"""Track and beacons from ranges alone, after Newman and Leonard."""
