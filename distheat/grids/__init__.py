"""Geometry of the cube sphere: cells, halos, regridding and noise."""
