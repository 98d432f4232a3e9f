"""Geometry of the domains, the cube sphere and regions: cells, halos, regridding and noise."""
