"""Probabilities at any sites, for one start or for a whole test period: NetCDF, CSV and pictures."""
