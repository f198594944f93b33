"""Instruments' and other tools' own logs."""
