"""Figures, the report page, and the files and maps of a forecast."""
