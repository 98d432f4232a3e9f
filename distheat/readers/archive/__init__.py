"""Reads latitude-longitude archives, as their makers deliver them, into daily fields on the cube."""
