"""Logs in and results out: file formats, pacing, and one run of a graph."""
