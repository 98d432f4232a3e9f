"""Reads anybody's ensemble and its observations as cases to verify.

`matching.match_files` pairs the files by their coordinates, and `fitting.standardise` makes anomalies.
"""
