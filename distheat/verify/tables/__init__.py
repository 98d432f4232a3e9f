"""Turns the summed statistics into the tables and the summary of a study."""
