"""Operators that map the seabed, navigate by it, and choose where to go."""
