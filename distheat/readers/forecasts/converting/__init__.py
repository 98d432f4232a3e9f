"""Converts forecasts, on request, to what was observed: steps to days, and a grid to stations.

`request` says what is wanted, `days` and `stencil` hold the arithmetic, and `conversion` applies it.
"""
