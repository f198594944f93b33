"""Instruments: their protocols, which serve files and wires alike, and the links to them."""
