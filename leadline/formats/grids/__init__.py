"""Bathymetric grids on disk."""
