"""Reads anybody's forecasts and observations: an ensemble to score, and references for `score` and `run`.

`assembly.open_forecasts` opens any of them, and `matching.match_files` pairs them with observations.
"""
