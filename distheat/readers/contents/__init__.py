"""Describes a variable of any file: its name, units, members, sites, and the time that each value is for."""
